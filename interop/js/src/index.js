// All that runs both in browsers and in Node. TCP is in tcp.js.

export { CallError } from "./errors.js";
export { Item } from "./incoming.js";
export { Registry } from "./registry.js";
export { dialWebSocket } from "./websocket.js";
