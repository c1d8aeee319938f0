// node exercise.js ADDRESS: prints what the scenarios saw there.

import { dialWebSocket } from "../src/index.js";
import { dial } from "../src/tcp.js";
import { exercise } from "./scenarios.js";

const address = process.argv[2];
const link = await (address.startsWith("ws://") ? dialWebSocket : dial)(address);
console.log(JSON.stringify(await exercise(link)));
await link.shutdown();
