// Usage: node lookup.js HOST:PORT NODE OBJECT...
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

const [address, node, ...objects] = process.argv.slice(2);
const definition = loader.loadSync("nearcopy/v1/query.proto", { includeDirs: ["proto"], defaults: true });
const { QueryService } = grpc.loadPackageDefinition(definition).nearcopy.v1;
const client = new QueryService(address, grpc.credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });

client.lookup({ node, objects }, { deadline: Date.now() + 30000 }, (error, response) => {
  if (error) throw error;
  const holders = response.indexes.map((index) => response.holders[index]);
  const found = response.counts.map((count) => holders.splice(0, count));
  console.log(JSON.stringify(found));
  client.close();
});
