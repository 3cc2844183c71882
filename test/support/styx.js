import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { dirname } from 'node:path';
import { serve } from '../../dist/serve/serve.js';
import { StyxClient } from '../../dist/styx/client.js';
import { eventually, MAIN, startUntil } from './processes.js';
import { makeScratch, plant, removeScratch } from './scratch.js';

export const ROOT_FID = 0;

export async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

export async function untilListening(port) {
  const knock = () => {
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => false,
    );
  };
  await eventually(knock);
}

export async function startDiod(folder, port, ...flags) {
  const diod = await startUntil(
    'sh',
    // diod must ignore SIGPIPE, as under systemd, or it dies when a client disconnects before a reply.
    [
      '-c',
      'trap "" PIPE; exec diod "$@"',
      'diod',
      '-f',
      '-n',
      '-c',
      '/dev/null',
      '-e',
      folder,
      '-e',
      'ctl',
      '-l',
      `127.0.0.1:${port}`,
      ...flags,
    ],
    /^/,
    // diod can dump core into its working directory when a client disconnects.
    { cwd: dirname(folder) },
  );
  await untilListening(port);
  return diod;
}

/** A controller in this process, on a scratch folder. */
export async function startController(t, files = {}, options = {}) {
  const root = makeScratch();
  const folder = `${root}/export`;
  plant(root, { 'export/': '' });
  plant(folder, files);
  const server = await serve({ folder, stateDir: `${root}/state`, listen: ['tcp://127.0.0.1:0'], ...options });
  t.teardown(async () => {
    await server.close();
    removeScratch(root);
  });
  return { root, folder, port: Number(server.addresses[0].split(':').at(-1)) };
}

/** A relay of the rig's server, with the cache of a new client of the rig. */
export async function startRelay(rig, ...flags) {
  const { source, cache } = await rig.addClient();
  const relay = await startUntil(
    process.execPath,
    [MAIN, 'relay', source, '--listen', 'tcp://127.0.0.1:0', '--cache-dir', cache, ...flags],
    /on tcp:\/\/127.0.0.1:(\d+)/,
    { env: rig.env },
  );
  rig.cleanups.push(() => relay.stop('SIGKILL'));
  return { ...relay, cache, port: Number(relay.match[1]) };
}

/** A client that has attached `ROOT_FID`. */
export async function attach(t, port, { dialect = '9P2000.L', aname = '', uid = process.getuid() } = {}) {
  const client = new StyxClient(connect(port, '127.0.0.1'));
  t.teardown(() => client.close());
  await client.negotiate(dialect);
  await client.attach(client.newFid(), aname, { uid });
  return client;
}

export async function walkTo(client, path) {
  const fid = client.newFid();
  await client.walk(ROOT_FID, fid, path.split('/').filter(Boolean));
  return fid;
}

export async function openFile(client, path, access = 0) {
  const fid = await walkTo(client, path);
  await (client.dialect === '9P2000.L'
    ? client.request('lopen', { fid, flags: access })
    : client.request('open', { fid, mode: access }));
  return fid;
}

export async function readFile(client, path) {
  return (await client.read(await openFile(client, path), 0, 8192)).toString();
}
