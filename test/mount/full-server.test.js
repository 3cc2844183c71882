import t from 'tap';
import { Disks } from '../support/disks.js';
import { Rig } from '../support/rig.js';

const GIT = `git() { command git -c user.name=t -c user.email=t@example.org -c gc.auto=0 -c safe.directory='*' "$@"; }
  commit() { head -c 700000 /dev/urandom >$1; git add $1; git commit -qm $1; }`;

/** A repository of loose objects on a disk with 400 KiB free, wholly cached by a mount that is offline. */
async function start(t) {
  const rig = new Rig(t);
  await Disks.of(rig);
  const sh = (script) => rig.sh(`${GIT}\n${script}`);
  await sh(`mount -t tmpfs -o size=16m export $S; git init -q $S/r; cd $S/r; commit one; commit two
    head -c $(( ($(df -k --output=avail $S | tail -1) - 400) * 1024 )) /dev/zero >$S/filler`);
  await rig.serve([]);
  const client = await (await rig.addClient()).mount();
  await sh(`ls $M; find $M/r -type f -exec cat {} + >/dev/null`);
  await client.sync();
  await client.goOffline();
  const checkSound = async (subjects) => {
    t.equal(await sh(`cd $S/r; git fsck --full --no-dangling 2>&1; git log --format=%s | xargs`), subjects);
  };
  const checkSettled = async (subjects) => {
    t.strictSame(await client.sync(), []);
    t.hasStrict(await client.status(), { conflicts: 0, pendingOps: 0 });
    await checkSound(subjects);
    t.equal(await sh(`diff -r $S/r $M/r; find $S/r -name '*.lock' -o -name '*tmp*'`), '');
  };
  const reconnect = async () => {
    client.link.up();
    const conflicts = await client.sync();
    t.strictSame(
      conflicts.map(({ kind }) => kind),
      ['refused'],
    );
    return conflicts[0];
  };
  const keep = ({ path }, ...flags) => client.jcfs('conflicts', `${client.path}/${path}`, '--keep', ...flags);
  return { sh, reconnect, keep, checkSound, checkSettled };
}

t.test('an offline git gc whose pack does not fit, until there is room', async (t) => {
  const { sh, reconnect, checkSound, checkSettled } = await start(t);
  await sh(`cd $M/r; echo small >small; git add small; git commit -qm small; git gc -q`);
  await reconnect();
  await checkSound('small two one');
  // The controller keeps a removed file open until the mount has let go of it.
  await sh(`rm $M/filler; until test $(df -k --output=avail $S | tail -1) -gt 4096; do sleep 0.05; done`);
  await checkSettled('small two one');
  t.match(await sh(`git -C $S/r count-objects`), /^0 objects/);
});

t.test('an offline git gc whose pack does not fit, and is discarded', async (t) => {
  const { sh, reconnect, keep, checkSound, checkSettled } = await start(t);
  await sh(`cd $M/r; git gc -q`);
  const conflict = await reconnect();
  await checkSound('two one');
  await keep(conflict, 'theirs');
  await checkSettled('two one');
  await sh(`cd $M/r; git fsck --full`);
});

t.test('an offline git gc whose pack fits only once the removals are released', async (t) => {
  const { sh, reconnect, keep, checkSound, checkSettled } = await start(t);
  await sh(`cd $M/r; git gc -q`);
  const conflict = await reconnect();
  await checkSound('two one');
  await keep(conflict, 'mine', '--force');
  await checkSettled('two one');
});

t.test('an offline commit whose object does not fit, and is discarded', async (t) => {
  const { sh, reconnect, keep, checkSound, checkSettled } = await start(t);
  await sh(`cd $M/r; cp one $T/three; echo >>$T/three; object=$(git hash-object -w $T/three)
    git update-index --add --cacheinfo 100644,$object,three; git commit -qm three`);
  const conflict = await reconnect();
  await checkSound('two one');
  await keep(conflict, 'theirs');
  await checkSettled('two one');
  await sh(`cd $M/r; echo small >small; git add small; git commit -qm small`);
  await checkSettled('small two one');
});
