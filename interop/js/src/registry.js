// The operations of one end, the checks that admit a request to one, and discovery.

import { follows, refusal } from "./access.js";
import { CallError, notFound } from "./errors.js";
import { compile as compileCommon } from "./schema.js";

const bare = (name) => name.replace(/^\//, "");

export class Registry {
  #operations = new Map();
  #compile;

  constructor({ compile = compileCommon } = {}) {
    this.#compile = compile;
    const listing = { type: "object", properties: { descriptions: { type: "boolean" } } };
    const naming = { type: "object", properties: { name: { type: "string" } }, required: ["name"] };
    this.query("services/list", (input, context) => this.#list(input, context), { input: listing });
    this.query("services/schema", (input, context) => this.#schema(input, context), {
      input: naming,
    });
  }

  query(name, handler, options) {
    return this.#add("query", bare(name), handler, options);
  }

  mutation(name, handler, options) {
    return this.#add("mutation", bare(name), handler, options);
  }

  subscription(name, handler, options) {
    return this.#add("subscription", bare(name), handler, options);
  }

  #add(kind, name, handler, options = {}) {
    if (!/^[^/]+(\/[^/]+)+$/.test(name)) throw new TypeError(`not namespace/name: ${name}`);
    if (this.#operations.has(name)) throw new TypeError(`registered twice: ${name}`);
    const { input = {}, signals = null, resumable = false, visibility = "external" } = options;
    if (kind !== "subscription" && (signals || resumable)) {
      throw new TypeError("only a subscription takes signals or resumes");
    }
    const spec = {
      name,
      namespace: name.split("/")[0],
      op_type: kind,
      visibility,
      input_schema: input,
      output_schema: options.output ?? {},
      error_schemas: (options.errors ?? []).map((error) => ({
        description: "",
        schema: {},
        http_status: null,
        ...error,
      })),
      access_control: {
        required_scopes: options.scopes ?? [],
        required_scopes_any: options.anyScope ?? null,
        resource_type: options.resource?.type ?? null,
        resource_action: options.resource?.action ?? null,
      },
      description: options.description ?? "",
      resumable,
      signal_schema: signals,
    };
    const [checkInput, checkSignal] = [this.#compile(input), signals && this.#compile(signals)];
    this.#operations.set(name, { spec, handler, checkInput, checkSignal });
    return this;
  }

  /** The operation and input of a request. The order of the refusals is the protocol's. */
  admit(request, identity) {
    const name = bare(request.operationId);
    const operation = this.#operations.get(name);
    if (operation?.spec.visibility !== "external") throw notFound(name);
    const { access_control: rules, op_type: kind, resumable, input_schema } = operation.spec;
    if (request.access && !follows(rules, request.access)) throw notFound(name);

    const refused = refusal(rules, identity);
    if (refused) throw new CallError("FORBIDDEN", refused);

    if (request.expect && (request.expect === "stream") !== (kind === "subscription")) {
      throw new CallError("INVALID_OPERATION_TYPE", `${name} is a ${kind}`);
    }
    if (request.repeatable && kind !== "query" && !resumable) {
      const details = { started: false };
      throw new CallError("INVALID_OPERATION_TYPE", `${name} may not be repeated`, { details });
    }

    if (typeof request.resume_from === "string" && !resumable) {
      throw new CallError("INVALID_INPUT", `${name} is not resumable`);
    }
    const input = request.input ?? (input_schema.type === "object" ? {} : null);
    const fault = operation.checkInput(input);
    if (fault) throw new CallError("INVALID_INPUT", `invalid input: ${fault}`);
    return { operation, input };
  }

  #visible(identity) {
    return [...this.#operations.values()]
      .map(({ spec }) => spec)
      .filter((spec) => spec.visibility === "external" && !refusal(spec.access_control, identity));
  }

  #list({ descriptions }, { identity }) {
    const entry = ({ name, namespace, op_type, description }) =>
      descriptions ? { name, namespace, op_type, description } : { name, namespace, op_type };
    return { operations: this.#visible(identity).map(entry) };
  }

  #schema({ name }, { identity }) {
    const spec = this.#visible(identity).find((spec) => spec.name === bare(name));
    if (!spec) throw notFound(bare(name));
    return spec;
  }
}
