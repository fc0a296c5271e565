const dgram = require("node:dgram");

// The CoAP node has no setting for its address, and would listen on every interface.
const { bind } = dgram.Socket.prototype;
dgram.Socket.prototype.bind = function (port, _address, listening) {
  return bind.call(this, port, "127.0.0.1", listening);
};

// Node-RED is made as lean as possible: it has no editor, no telemetry and almost no log.
module.exports = {
  uiHost: "127.0.0.1",
  httpAdminRoot: false,
  credentialSecret: false,
  telemetry: { enabled: false },
  externalModules: { autoInstall: false, palette: { allowInstall: false } },
  logging: { console: { level: "warn" } },
};
