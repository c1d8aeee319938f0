// node interop/js/conformance/serve.js [HOST:PORT]

import { listen } from "../src/tcp.js";
import { conformanceOperations } from "./operations.js";

const server = await listen(process.argv[2] ?? "127.0.0.1:0", {
  registry: conformanceOperations(),
});
console.error(`listening on ${server.address}`);
process.once("SIGTERM", () => server.close());
