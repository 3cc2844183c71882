import t from 'tap';
import { eventually, MAIN, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { mountAt } from '../../dist/fuse/mount-table.js';

t.test('a lone controller and its mount load no code of groups', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'served' }, mounts: 0 });
  const { path, cache } = await rig.addClient();
  const { T } = rig.env;
  await rig.sh('mkdir $T/lone; echo served >$T/lone/f');
  // Node then names each module that it loads.
  const env = { ...rig.env, NODE_DEBUG: 'esm,module' };
  const start = (args, ready) => startUntil(process.execPath, [MAIN, ...args], ready, { env });
  const address = `unix://${T}/lone.socket`;
  const server = await start(
    ['serve', `${T}/lone`, '--listen', address, '--state-dir', `${T}/lone-state`],
    /^serving/m,
  );
  const mount = await start(['mount', address, path, '--cache-dir', cache, '--foreground'], /^/);
  try {
    await eventually(() => mountAt(path));
    t.equal(await rig.sh('cp $M/f $M/g; jcfs sync $M; cat $T/lone/g'), 'served');
  } finally {
    await mount.stop();
    await server.stop();
  }
  for (const [name, { output }] of Object.entries({ server, mount })) {
    t.ok(
      output.includes('/dist/styx/codec.js') && output.includes('/node_modules/better-sqlite3/'),
      `${name} is traced`,
    );
    t.same([...new Set(output.match(/\/(dist\/group|node_modules\/(etcd3|@grpc))\/[\w/.-]*/g))], [], name);
  }
});
