// What a client must get from any server of conformance/*. It runs in Node and in a browser, and
// returns what it saw for the caller to judge.

const failure = (promise) =>
  promise.then(
    () => "no error",
    (error) => error.code ?? error.name,
  );

async function collect(items, all = []) {
  for await (const item of items) all.push(item);
  return all;
}

async function stops(link, key) {
  for (let tries = 0; tries < 500; tries++) {
    if ((await link.call("conformance/state", { key })).running === 0) return true;
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
  return false;
}

export async function exercise(link) {
  const seen = {};
  const key = `${Math.random()}`;
  const endless = { to: 1, then: "wait", key };

  seen.echo = await link.call("conformance/echo", { value: ["é😀", Uint8Array.of(255, 0)] });
  seen.version = (await link.greeted).version;
  seen.listed = (await link.list()).some(({ name }) => name === "conformance/count");
  seen.kind = (await link.schema("conformance/count")).op_type;
  seen.errors = await Promise.all(
    [
      link.call("conformance/absent"),
      link.call("conformance/locked", { n: 1 }),
      link.call("conformance/count", { to: 1 }),
      link.call("conformance/fail", {}),
      link.call("conformance/fail", { code: "MINE" }),
      link.call("conformance/wait", {}, { timeoutMs: 20 }),
    ].map(failure),
  );

  const items = await collect(link.subscribe("conformance/count", { to: 300 }, { window: 512 }));
  seen.counted = items.map(({ n }) => n);

  const before = [];
  const broken = link.subscribe("conformance/count", { to: 2, then: "fail" });
  seen.broken = [await failure(collect(broken, before)), before.length];

  for await (const _ of link.subscribe("conformance/count", endless)) break;
  seen.stoppedByBreak = await stops(link, key);

  const controller = new AbortController();
  const stream = link.subscribe("conformance/count", endless, { signal: controller.signal });
  await stream.next();
  const waiting = stream.next().catch((error) => error.name);
  controller.abort();
  seen.stoppedBySignal = [await waiting, await stops(link, key)];

  const first = link.subscribe("conformance/resume", { to: 5 });
  for await (const n of first) if (n === 1) break;
  const resumeFrom = first.cursor;
  seen.resumed = await collect(link.subscribe("conformance/resume", { to: 5 }, { resumeFrom }));

  seen.notices = [];
  const onNotice = (notice) => seen.notices.push(notice.kind);
  seen.notices.push(await link.call("conformance/report", null, { onNotice }));
  await collect(link.subscribe("conformance/steps", { to: 2 }, { onNotice }), seen.notices);

  // More than the first balance, so that it takes credit from the handler's end.
  const steered = link.subscribe("conformance/signals");
  for (let n = 0; n < 8; n++) steered.send(`${n}`.repeat(100_000));
  steered.end();
  seen.signals = (await collect(steered)).map((text) => text[0]).join("");

  seen.running = link.running;
  return seen;
}
