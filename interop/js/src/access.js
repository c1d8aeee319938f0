// Who may call what. `rules` is an `access_control` as discovery shows it.

/** Why this identity may not call, if it may not. */
export function refusal(rules, identity) {
  const { required_scopes: all, required_scopes_any: any, resource_type: type } = rules;
  if (!all.length && !any && !type) return undefined;
  if (!identity) return "authentication required";
  const has = (scope) => identity.scopes?.includes(scope);
  if (!all.every(has) || (any && !any.some(has))) return "a scope is missing";
  if (type && !identity.resources?.[type]?.includes(rules.resource_action)) {
    return "a permission on the resource is missing";
  }
}

/** Whether everyone who passes `passed` also passes `rules`. */
export function follows(rules, passed) {
  const held = (scope) => passed.required_scopes?.includes(scope);
  const [any, passedAny] = [rules.required_scopes_any, passed.required_scopes_any];
  const narrower = () => passedAny?.length > 0 && passedAny.every((scope) => any.includes(scope));
  return (
    rules.required_scopes.every(held) &&
    (!any || any.some(held) || narrower()) &&
    (!rules.resource_type ||
      (rules.resource_type === passed.resource_type &&
        rules.resource_action === passed.resource_action))
  );
}
