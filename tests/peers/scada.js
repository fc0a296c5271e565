// node-opcua's client, as a second opinion on the OPC UA face. It walks to a variable by browsing,
// reads it, subscribes, writes, and prints what it saw.
import * as ua from "node-opcua";

const options = JSON.parse(process.argv[2]);
// The library logs to standard output, which here carries the answer.
console.log = console.error;

const client = ua.OPCUAClient.create({
  securityPolicy: ua.SecurityPolicy[options.policy],
  securityMode: ua.MessageSecurityMode[options.mode],
  connectionStrategy: { maxRetry: 0 },
  clientCertificateManager: new ua.OPCUACertificateManager({ rootFolder: options.folder, automaticallyAcceptUnknownCertificate: true }),
});
const seen = await client.withSessionAsync({ endpointUrl: options.url, userIdentity: options.user }, async (session) => {
  const find = async (names) => {
    let nodeId = "ObjectsFolder";
    for (const name of names) {
      const { references } = await session.browse(nodeId);
      nodeId = references.find((reference) => reference.browseName.name === name).nodeId;
    }
    return nodeId;
  };
  const value = { nodeId: await find(options.names), attributeId: ua.AttributeIds.Value };
  const read = (await session.read(value)).value;
  const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
  const item = await subscription.monitor(value, { samplingInterval: 50, queueSize: 10 }, ua.TimestampsToReturn.Both);
  const notified = new Promise((resolve) => item.on("changed", (change) => change.value.value === options.write && resolve(options.write)));
  const status = await session.write({ ...value, value: { value: { dataType: read.dataType, value: options.write } } });
  const further = options.also && (await session.read({ nodeId: await find(options.also) })).value.value;
  return { read: read.value, type: ua.DataType[read.dataType], status: status.name, notified: await notified, further };
});
process.stdout.write(`${JSON.stringify(seen)}\n`);
process.exit(0);
