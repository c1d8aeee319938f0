// Emits each word of its input.
import { emitItem, input } from "alkcall:guest/call@0.1.0";

export function run() {
  const { text } = JSON.parse(input());
  console.log(`splitting ${text.length} characters`);
  for (const word of text.split(" ")) {
    if (emitItem(JSON.stringify({ word })) !== 0) return;
  }
}
