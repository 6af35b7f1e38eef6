// Prints the labels of a Mermaid flowchart's nodes, and its arrows, as Mermaid's own parser reads them.
import { JSDOM } from "jsdom";

globalThis.window = new JSDOM("").window;
globalThis.document = window.document;
const { default: mermaid } = await import("mermaid");

const text = process.argv[2];
await mermaid.parse(text);
const { db } = await mermaid.mermaidAPI.getDiagramFromText(text);
// The parser keeps a numbered entity between these marks until it draws.
const label = (id) =>
  db
    .getVertices()
    .get(id)
    .text.replace(/\ufb02\u00b0\u00b0(\d+)\u00b6\u00df/g, (_, code) => String.fromCodePoint(code));
for (const id of db.getVertices().keys()) console.log(label(id));
for (const edge of db.getEdges()) console.log(`${label(edge.start)} ${edge.text} ${label(edge.end)}`);
