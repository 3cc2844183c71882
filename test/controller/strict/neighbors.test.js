import { join } from 'node:path';
import t from 'tap';
import { Rig } from '../../support/rig.js';
import { conflictsIn, countUnder, countWithSqlite, STRICT } from '../../vfs/strict/workloads.js';

const FILES = { 'a/b/fcntl': '0', 'a/b/flock': '0', 'a/b/f': '00' };

/** A second controller with its own state and strict mount. $A and $B are the same folder through the two mounts. */
async function startPair(t, served) {
  const other = new Rig(t);
  const rig = await Rig.start(t, { files: FILES, mount: STRICT });
  await other.serve([], { what: [join(rig.export, served)] });
  await (await other.addClient(STRICT)).mount();
  const folders = [join(rig.first.path, 'a/b'), join(other.first.path, 'a/b'.slice(served.length))];
  Object.assign(rig.env, { A: folders[0], B: folders[1] });
  return { rig, other, folders };
}

for (const [name, served] of Object.entries({ 'the same folder': '', 'a folder below': 'a/b' })) {
  t.test(`a second controller serves ${name}`, async (t) => {
    const { rig, other, folders } = await startPair(t, served);
    const kind = served ? 'flock' : 'fcntl';
    await countUnder(rig, kind, folders);
    t.equal(await rig.sh(`cat $S/a/b/${kind}`), '80', 'a locked counter');
    t.equal(await countWithSqlite(rig, folders), 'ok\n40', 'sqlite3');

    const race = `for i in $(seq 20); do echo $2 $i >>log; (set -C; : >excl$i) 2>/dev/null && echo won; done; true`;
    const wins = await rig.sh(`work() { cd $1; ${race}; }; work $A 1 & p=$!; work $B 2; wait $p`);
    t.same([wins.split('\n').length, await rig.sh('sort -u $S/a/b/log | wc -l')], [20, '40'], 'O_EXCL and O_APPEND');

    for (const [writer, reader, { link }] of [
      ['$A', '$B', other.first],
      ['$B', '$A', rig.first],
    ]) {
      link.roundTripMs = 60;
      const steps = `printf $i 1<>${writer}/f; [ $(<${reader}/f) = $i ]`;
      await t.resolves(rig.sh(`for i in $(seq 10 15); do ${steps}; done`), 'a write shows at once');
      link.roundTripMs = 0;
    }
    t.same(conflictsIn(rig), []);
  });
}

t.test('a write waits out the lease of a mount whose controller has died unnoticed', async (t) => {
  const { rig, other } = await startPair(t, '');
  await rig.sh('printf 11 1<>$B/f; printf 22 1<>$A/f; cat $B/f');
  other.first.link.stall();
  await other.server.stop('SIGKILL');
  t.match(await rig.attempt('printf 33 1<>$A/f && echo written; cat $B/f'), {
    stdout: /^written\n$/,
    stderr: /Input\/output error/,
  });
});
