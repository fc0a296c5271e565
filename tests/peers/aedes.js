// This runs aedes, a broker of MQTT 3.1.1, on the given port. It has logins with fewer rights:
// "refused" is refused every subscription, and "dropped" is hung up on for one.
import { createServer } from "node:net";

import { Aedes } from "aedes";

const broker = await Aedes.createBroker({
  authenticate(client, username, _password, done) {
    client.login = username;
    done(null, true);
  },
  authorizeSubscribe(client, subscription, done) {
    if (client.login === "dropped") done(new Error("this login may only publish"));
    else done(null, client.login === "refused" ? null : subscription);
  },
});
createServer({ noDelay: true }, broker.handle).listen(Number(process.argv[2]), "127.0.0.1");
