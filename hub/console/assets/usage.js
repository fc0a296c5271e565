// The card with a node's ready-made commands.

import { commandsFor } from "./commands.js";
import { card, copyable, field, fill, h, hint, newId } from "./dom.js";
import { ROOT, hasToken } from "./hub.js";
import { CONSUMERS, protocolOf, titleOf } from "./protocols.js";
import { commandLine, variablesOf } from "./shell.js";

const TOOLS = /** @type {const} */ ([
  ["http", "curl"],
  ["coap", "coap-client"],
  ["mqtt", "mosquitto"],
]);

/** These choices are kept from one node to the next. @type {{protocol?: TOOLS[number][0], broker: string}} */
const chosen = { broker: "mqtt://127.0.0.1:1883" };

/**
 * @param {import("./session.js").Context} context
 * @param {import("./types.js").Node} node
 * @param {{draft: () => string | undefined} | undefined} form The one that writes or calls it.
 */
export function usageCard(context, node, form) {
  const { session } = context.entry;
  const spoken = protocolOf(session.consumer);
  // A build of the hub may lack a protocol.
  const offered = TOOLS.filter(([tool]) => tool in CONSUMERS && (tool !== "coap" || context.coap !== null));
  let protocol = chosen.protocol ?? (offered.find(([tool]) => tool === spoken) ?? offered[0] ?? TOOLS[0])[0];
  const broker = h("input", { class: "mono", value: chosen.broker, spellcheck: "false" });
  broker.addEventListener("input", () => ((chosen.broker = broker.value.trim()), draw()));
  const [brokerField, about, list] = [field("Your broker", broker), h("div"), h("div", { class: "stack" })];

  function draw() {
    const environment = { root: ROOT, coap: context.coap, broker: chosen.broker, hasToken: hasToken() };
    const commands = commandsFor(context.entry, node, protocol, form && { body: form.draft() }, environment);
    const variables = new Set(commands.flatMap((command) => variablesOf(command.words)));
    const { copyWarning } = context.entry;
    brokerField.hidden = protocol !== "mqtt" || spoken === "mqtt";
    fill(
      about,
      protocol !== spoken &&
        hint(
          `This session is served as ${titleOf(session.consumer)}. The first command makes another, for ${titleOf({ protocol })}, to the same device.`,
        ),
      protocol === "mqtt" &&
        spoken === "mqtt" &&
        !session.consumer.publish?.length &&
        hint("To watch it, change the session and add its path to those to publish."),
      protocol !== spoken && copyWarning !== null && hint(copyWarning),
    );
    fill(
      list,
      commands.map(({ title, words }) =>
        h(
          "div",
          { class: "command", role: "group", "aria-label": title },
          h("h4", {}, title),
          copyable(commandLine(words), `the command: ${title}`),
        ),
      ),
      variables.size > 0 &&
        hint(
          `Set in your shell first: ${[...variables].join(", ")}.`,
          protocol === "coap" && form && !form.draft() && " In the JSON, write % as %25, since coap-client decodes it.",
          form && !form.draft() && " Or fill in the form above, and the command takes its values.",
          protocol !== spoken &&
            context.entry.withheld.length > 0 &&
            ' The secrets go into JSON, so write " and \\ in them as \\" and \\\\.',
        ),
    );
  }

  const name = newId();
  const choices = offered.map(([tool, label]) => {
    const onchange = () => ((protocol = chosen.protocol = tool), draw());
    return h("label", {}, h("input", { type: "radio", name, checked: tool === protocol, onchange }), label);
  });
  draw();
  const tools = h("div", { class: "segments", role: "radiogroup", "aria-label": "Tool" }, choices);
  return { element: card("From the command line", tools, about, brokerField, list), draw };
}
