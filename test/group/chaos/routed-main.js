// The jcfs command, with each of its connections led through a proxy of its own: see network.js.
import { Socket } from 'node:net';

const tables = JSON.parse(process.env.ROUTES);
const routes = tables[process.argv.find((argument) => Object.hasOwn(tables, argument))] ?? {};

const { connect } = Socket.prototype;
Socket.prototype.connect = function (first, ...rest) {
  // net.connect passes its arguments as one array.
  const options = Array.isArray(first) ? first[0] : first;
  if (routes[options?.port]) options.port = routes[options.port];
  return connect.call(this, first, ...rest);
};

await import('../../../dist/cli/main.js');
