// Eclipse node-wot as a consumer that knows nothing but a Thing Description. It is driven like plant.py.
import { createInterface } from "node:readline";
import http from "@node-wot/binding-http";
import core from "@node-wot/core";

const servient = new core.Servient();
servient.addClientFactory(new http.HttpClientFactory());
const wot = await servient.start();
let thing, subscription;
const heard = [];

const commands = {
  consume: async (description, token) => {
    const given = typeof description === "string" ? await wot.requestThingDescription(description) : description;
    if (token) {
      servient.addCredentials({ [given.id]: { token } });
    }
    thing = await wot.consume(given);
    return Object.keys(thing.properties);
  },
  // value() checks what it gets against the description's schema.
  read: async (name) => (await thing.readProperty(name)).value(),
  write: (name, value) => thing.writeProperty(name, value),
  invoke: async (name, input) => (await thing.invokeAction(name, input)).value(),
  observe: async (name, uriVariables) => {
    const hear = async (output) => heard.push(await output.value().catch((error) => `unreadable: ${error}`));
    subscription = await thing.observeProperty(name, hear, () => heard.push("error"), { uriVariables });
  },
  heard: () => heard,
  stop: async (uriVariables) => {
    await subscription.stop({ uriVariables });
    heard.length = 0;
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...parameters] = JSON.parse(line);
  const answer = await Promise.resolve(commands[name](...parameters)).catch((error) => ({ error: `${error}` }));
  process.stdout.write(`${JSON.stringify(answer ?? null)}\n`);
}
process.exit(0);
