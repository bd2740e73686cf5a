// Usage: node client.mjs PACKAGE URL INDEX. Prints what the official client saw.
const [name, node, index] = process.argv.slice(2);
const { Client } = await import(name);
const client = new Client({ node, compression: "gzip", suggestCompression: true });
const datasource = Array.from({ length: 300 }, (_, n) => ({ title: `red ${n}` }));
await client.helpers.bulk({ datasource, onDocument: () => ({ index: { _index: index } }), refreshOnCompletion: index });
const body = { query: { match: { title: "red" } }, size: 30 };
const search = () => client.search({ index, body, preference: "pinned" });
await search();
const again = await search();
let scrolled = 0;
for await (const _ of client.helpers.scrollDocuments({ index, size: 100, body: {} })) scrolled += 1;
const multi = await client.msearch({ body: [{ index, preference: "pinned" }, body] });
const hits = [again.body.hits, multi.body.responses[0].hits];
console.log(JSON.stringify({ hits, scrolled, served: again.headers["cache-status"] }));
