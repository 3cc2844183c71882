/** The filesystems compared. Each `start` serves a rig's export and returns how to mount it: through the rig's link or, with `isDirect`, with no proxy in between. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { eventually, startUntil } from '../support/processes.js';
import { freePort, untilListening } from '../support/styx.js';

const local = {
  name: 'local disk',
  async start(rig) {
    rig.env.M = rig.export;
    return { mount() {}, umount() {} };
  },
};

const jcfs = (name, ...flags) => ({
  name,
  async start(rig, { isDirect } = {}) {
    await rig.serve([]);
    const client = await rig.addClient(flags);
    if (isDirect) client.source = `tcp://127.0.0.1:${rig.port}`;
    const requests = async () => (await client.status()).requests;
    return {
      link: client.link,
      mount: () => client.mount(),
      umount: () => client.umount(),
      requests,
      pid: () => client.pid,
      flush: 'jcfs sync $M',
      // Without the start of a command, which would take longer than some of the work.
      drain: 'sync $M',
    };
  },
});

/** Mounts with another program, which stays in the foreground for as long as it is mounted. */
async function peer(rig, program, argsFor, requests, isDirect) {
  const { link, path, cache } = await rig.addClient();
  let process;
  const mount = async () => {
    process = await startUntil(program, argsFor(isDirect ? rig.port : link.port, path, cache), /^/, { env: rig.env });
    await eventually(() => mountAt(path));
  };
  const umount = () => rig.sh('until fusermount3 -u $M; do sleep 0.2; done').then(() => process.exited);
  rig.cleanups.push(() => process?.stop('SIGKILL'));
  return { link, mount, umount, requests, pid: () => process.child.pid };
}

const sshfs = (name, ...options) => ({
  name,
  async start(rig, { isDirect } = {}) {
    let requests = 0;
    const server = createServer({ noDelay: true, pauseOnConnect: isDirect }, (socket) => {
      const stdio = isDirect ? [socket, socket, 'ignore'] : ['pipe', 'pipe', 'ignore'];
      const sftp = spawn('/usr/lib/openssh/sftp-server', ['-d', rig.export], { stdio });
      // sftp-server then has the socket to itself, and ends when sshfs closes it.
      if (isDirect) return socket.destroy();
      let unread = Buffer.alloc(0);
      socket.on('data', (chunk) => {
        for (
          unread = Buffer.concat([unread, chunk]);
          unread.length >= 4 && unread.length >= 4 + unread.readUInt32BE();
          requests++
        ) {
          unread = unread.subarray(4 + unread.readUInt32BE());
        }
      });
      socket.on('error', () => {}).on('close', () => sftp.kill());
      socket.pipe(sftp.stdin.on('error', () => {}));
      sftp.stdout.pipe(socket);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    rig.port = server.address().port;
    rig.cleanups.push(() => server.close());
    return peer(
      rig,
      'sshfs',
      (port, path) => ['-f', '-o', [`directport=${port}`, ...options].join(','), `127.0.0.1:${rig.export}`, path],
      () => requests,
      isDirect,
    );
  },
});

const rclone = (name, ...flags) => ({
  name,
  writesBack: true,
  async start(rig, { isDirect } = {}) {
    rig.port = await freePort();
    const serving = ['serve', 'webdav', rig.export, '--addr', `127.0.0.1:${rig.port}`, '--dir-cache-time', '0s'];
    rig.server = await startUntil('rclone', serving, /^/, { env: rig.env });
    await untilListening(rig.port);
    let requests = 0;
    const args = (port, path, cache) => [
      'mount',
      ':webdav:',
      path,
      '--webdav-url',
      `http://127.0.0.1:${port}`,
      '--cache-dir',
      cache,
      ...flags,
    ];
    const mounted = await peer(rig, 'rclone', args, () => requests, isDirect);
    mounted.link.filter = (chunk, direction) => {
      if (direction === 'up' && /^[A-Z]+ \//.test(chunk.toString('latin1', 0, 12))) requests++;
      return true;
    };
    return mounted;
  },
});

const DAY = 86_400;
const RCLONE_TUNING = `--vfs-cache-mode full --dir-cache-time ${DAY}s --attr-timeout ${DAY}s --vfs-write-back 100ms --transfers 16`;

export const LAN_SUBJECTS = [
  local,
  jcfs('jcfs'),
  sshfs('sshfs', 'kernel_cache'),
  // It takes minutes for some of the work.
  { ...rclone('rclone tuned', ...RCLONE_TUNING.split(' ')), rounds: 1 },
];

export const SUBJECTS = [
  local,
  { ...jcfs('jcfs'), isQuick: true },
  { ...jcfs('jcfs fuse-native', '--driver', 'fuse-native'), isQuick: true },
  jcfs('jcfs close-to-open', '--coherence', 'close-to-open'),
  // With no cache, a repeated workload takes as long as the first run, so only the first few are measured.
  { ...jcfs('jcfs none', '--coherence', 'none'), isBaseline: true, onlyFirst: 4 },
  sshfs('sshfs'),
  sshfs(
    'sshfs tuned',
    'kernel_cache',
    ...['dcache', 'attr', 'entry', 'negative'].map((kind) => `${kind}_timeout=${DAY}`),
  ),
  // With no cache at all, rclone cannot hold a file that a linker seeks in.
  rclone('rclone', '--vfs-cache-mode', 'writes'),
  { ...rclone('rclone tuned', ...RCLONE_TUNING.split(' ')), isQuick: true },
];
