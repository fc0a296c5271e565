// This runs the reference DTDL parser. Each line of input is a list of files, which it takes as one model.
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";

import { getInterop } from "@digicatapult/dtdl-parser";

const parser = await getInterop();
for await (const line of createInterface({ input: process.stdin })) {
  const text = JSON.stringify(JSON.parse(line).flatMap((file) => JSON.parse(readFileSync(file, "utf8"))));
  const began = performance.now();
  try {
    const parsed = parser.parse(text);
    const seconds = (performance.now() - began) / 1000;
    const interfaces = Object.values(JSON.parse(parsed)).filter((entity) => entity.EntityKind === "Interface");
    console.log(JSON.stringify({ interfaces: interfaces.length, seconds }));
  } catch (error) {
    console.log(JSON.stringify({ error: error.message.slice(0, 2000) }));
  }
}
