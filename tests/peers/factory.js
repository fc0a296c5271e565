// A node-opcua server with what asyncua lacks: continuation points, index ranges, alarms, and a
// second opinion on structures, history and security. It is driven like plant.py.
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import * as ua from "node-opcua";

const options = JSON.parse(process.argv[2]);
const answer = (line) => process.stdout.write(`${line}\n`);
// The library logs to standard output, which here carries the answers.
console.log = console.error;

class Server extends ua.OPCUAServer {
  starveFor = 0;
  delay = 0;
  stingy = false;

  _on_BrowseRequest(message, channel) {
    message.request.requestedMaxReferencesPerNode = 100;
    if (this.starveFor > 0) {
      this.starveFor -= 1;
      const results = message.request.nodesToBrowse.map(() => ({ statusCode: ua.StatusCodes.BadNoContinuationPoints }));
      channel.send_response("MSG", new ua.BrowseResponse({ results }), message);
      return;
    }
    super._on_BrowseRequest(message, channel);
  }

  _on_CreateSubscriptionRequest(message, channel) {
    message.request.requestedPublishingInterval *= this.stingy ? 20 : 1;
    super._on_CreateSubscriptionRequest(message, channel);
  }

  _on_CreateMonitoredItemsRequest(message, channel) {
    for (const item of this.stingy ? message.request.itemsToCreate : []) {
      item.requestedParameters.queueSize = 2;
    }
    super._on_CreateMonitoredItemsRequest(message, channel);
  }

  _on_BrowseNextRequest(message, channel) {
    setTimeout(() => super._on_BrowseNextRequest(message, channel), this.delay);
  }
}

const manager = (name, accepts) =>
  new ua.OPCUACertificateManager({ rootFolder: `${options.folder}/${name}`, automaticallyAcceptUnknownCertificate: accepts });
const users = manager("users", false);
await users.initialize();
if (options.userCertificate) {
  await users.trustCertificate(readFileSync(options.userCertificate));
}
const server = new Server({
  port: options.port,
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  securityPolicies: (options.policies ?? ["None"]).map((name) => ua.SecurityPolicy[name]),
  securityModes: (options.modes ?? ["None"]).map((name) => ua.MessageSecurityMode[name]),
  serverCertificateManager: manager("server", options.trustsClients ?? true),
  userCertificateManager: users,
  allowAnonymous: options.anonymous ?? true,
  userManager: { isValidUser: (name, password) => name === "operator" && password === options.password },
  serverCapabilities: { maxBrowseContinuationPoints: 2, minSupportedSampleRate: 10, ...options.capabilities },
  nodeset_filename: [ua.nodesets.standard, new URL("factory-types.xml", import.meta.url).pathname, ...(options.nodesets ?? [])],
});
await server.initialize();

const space = server.engine.addressSpace;
const plant = space.getNamespace("urn:example:factory");
const objects = space.rootFolder.objects;
const variable = (parent, name, dataType, value, more = {}) => {
  const node = plant.addVariable({ componentOf: parent, nodeId: `s=${name}`, browseName: name, dataType, ...more });
  node.setValueFromSource(value);
  return node;
};
const double = (value) => ({ dataType: ua.DataType.Double, value });
const cell = plant.addObject({ organizedBy: objects, nodeId: "s=Cell", browseName: "Cell", eventNotifier: 1, notifierOf: objects.server });

const speed = variable(cell, "Speed", "Double", double(1));
space.installHistoricalDataNode(speed, { maxOnlineValues: 10000 });
const array = { dataType: ua.DataType.Int32, arrayType: ua.VariantArrayType.Array, value: [0, 1, 2, 3, 4] };
variable(cell, "Levels", "Int32", array, { valueRank: 1 });
plant.addAnalogDataItem({
  componentOf: cell,
  nodeId: "s=Heat",
  browseName: "Heat",
  dataType: "Double",
  engineeringUnits: ua.standardUnits.degree_celsius,
  engineeringUnitsRange: { low: 0, high: 200 },
}).setValueFromSource(double(20));

const type = (name) => space.findDataType(name, plant.index);
const structure = (name, fields) => space.constructExtensionObject(type(name), fields);
const holding = (value) => ({ dataType: ua.DataType.ExtensionObject, value });
const recipe = structure("Recipe", {
  name: "Stout",
  mode: 4,
  batch: [1, 2],
  origin: { x: 1.5, y: -2 },
  route: [{ x: 1, y: 2 }, { x: 3, y: 4 }],
  limits: { low: 0, high: 9 },
  extra: { dataType: ua.DataType.Int16, value: 5 },
});
variable(cell, "Recipe", type("Recipe"), holding(recipe));
variable(cell, "Options", type("Options"), holding(structure("Options", { id: 1, retries: 3 })));
variable(cell, "Choice", type("Choice"), holding(structure("Choice", { text: "left" })));
variable(cell, "Solid", type("Point"), holding(structure("Point3", { x: 1, y: 2, z: 3 })));
variable(cell, "Mode", type("Mode"), { dataType: ua.DataType.Int32, value: 4 });
const points = [structure("Point", { x: 1, y: 2 }), structure("Point", { x: 3, y: 4 })];
variable(cell, "Points", type("Point"), { ...holding(points), arrayType: ua.VariantArrayType.Array }, { valueRank: 1 });
const matrix = { dataType: ua.DataType.Double, arrayType: ua.VariantArrayType.Matrix, dimensions: [2, 2], value: [1, 2, 3, 4] };
variable(cell, "Grid", "Double", matrix, { valueRank: 2 });

const point = (name) => ({ name, dataType: type("Point").nodeId, valueRank: -1 });
plant
  .addMethod(cell, { nodeId: "s=Mirror", browseName: "Mirror", inputArguments: [point("at")], outputArguments: [point("image")] })
  // The library tells its two styles of handler apart by their number of parameters.
  // eslint-disable-next-line no-unused-vars
  .bindMethod(async ([at], context) => ({
    statusCode: ua.StatusCodes.Good,
    outputArguments: [holding(structure("Point", { x: at.value.y, y: at.value.x }))],
  }));

space.installAlarmsAndConditionsService();
const tank = plant.addObject({ componentOf: cell, eventSourceOf: cell, nodeId: "s=Tank", browseName: "Tank" });
const level = variable(tank, "Level", "Double", double(0));
const alarm = plant.instantiateExclusiveLimitAlarm("ExclusiveLimitAlarmType", {
  nodeId: "s=Overfill",
  browseName: "Overfill",
  componentOf: tank,
  conditionSource: tank,
  inputNode: level,
  highLimit: 80,
  optionals: ["ConfirmedState", "Confirm"],
});

const wide = plant.addFolder(objects, { nodeId: "s=Wide", browseName: "Wide" });
const addChild = (name) => plant.addObject({ organizedBy: wide, nodeId: `s=${name}`, browseName: name });
for (let number = 0; number < (options.children ?? 0); number += 1) {
  addChild(`c${number}`);
}

const node = (name) => plant.findNode(`s=${name}`);
const sessions = () => Object.values(server.engine._sessions);
const subscriptions = () => sessions().flatMap((session) => session.publishEngine.subscriptions);
const commands = {
  value: (name) => {
    const { value } = node(name).readValue().value;
    return ArrayBuffer.isView(value) ? Array.from(value) : value;
  },
  put: (name, value, time) => void node(name).setValueFromSource(double(value), ua.StatusCodes.Good, time && new Date(time)),
  burst: async (name, count) => {
    for (let value = 0; value < count; value += 1) {
      commands.put(name, value);
      await new Promise((resolve) => setTimeout(resolve, 60));
    }
  },
  addVariable: (name, value) => void variable(cell, name, "Double", double(value)),
  remove: (name) => plant.deleteNode(node(name)),
  addChild: (name) => void addChild(name),
  quirks: (wanted) => void Object.assign(server, wanted),
  alarm: () => ({ acked: alarm.currentBranch().getAckedState(), comment: alarm.currentBranch().getComment().text }),
  census: () => ({
    points: sessions().reduce((sum, session) => sum + session.continuationPointManager._map.size, 0),
    subscriptions: subscriptions().length,
    items: subscriptions().reduce((sum, subscription) => sum + subscription.monitoredItemCount, 0),
    sampling: subscriptions().flatMap((subscription) => [...subscription.monitoredItems.values()].map((item) => item.samplingInterval)),
    channels: sessions().map((session) => [
      session.channel.securityPolicy.split("#")[1],
      ua.MessageSecurityMode[session.channel.securityMode],
      session.userIdentityToken?.constructor.name,
    ]),
  }),
};

await server.start();
answer("ready");
for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...parameters] = JSON.parse(line);
  answer(JSON.stringify((await commands[name](...parameters)) ?? null));
}
process.exit(0);
