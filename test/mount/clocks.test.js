import { existsSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { hideControlTree } from '../support/foreign.js';
import { Rig } from '../support/rig.js';

const LIBRARY = readdirSync('/usr/lib')
  .map((folder) => `/usr/lib/${folder}/faketime/libfaketime.so.1`)
  .find(existsSync);

/** `out` lies beside the source. `LOCAL` is on the machine that runs make, and gets that machine's time. */
const MAKEFILE = `
all: out $(LOCAL)
out: source
\t@cp source $@; echo out
$(LOCAL): source
\t@cp source $@; python3 -c "import os, time; os.utime('$@', ns=(time.time_ns(),) * 2)"; echo local
`;

/** A mount on a machine whose clock is `seconds` ahead. The kernel stamps the export, so that has the real time. */
async function addMachine(rig, seconds, flags = [], prepare) {
  const client = await rig.addClient(flags);
  const file = `${client.path}-clock`;
  const env = {
    LD_PRELOAD: LIBRARY,
    FAKETIME_TIMESTAMP_FILE: file,
    FAKETIME_NO_CACHE: '1',
    FAKETIME_DONT_FAKE_MONOTONIC: '1',
    NO_FAKE_STAT: '1',
    FAKE_UTIME: '0',
  };
  client.setClock = (ahead) => {
    writeFileSync(`${file}.new`, `${ahead < 0 ? '' : '+'}${ahead}\n`);
    renameSync(`${file}.new`, file);
  };
  client.sh = (script) => rig.sh(`exec 2>&1; cd ${client.path}; ${script}`, { env });
  client.jcfs = (...args) => rig.sh(`exec ${process.execPath} ${client.main} ${args.join(' ')}`, { env });
  client.make = (folder) => client.sh(`make -sC ${folder} LOCAL=${client.path}-${folder}`);
  client.setClock(seconds);
  prepare?.(client.link);
  return client.mount();
}

const TIMES = `stat -c '%n %.9Y'`;

t.test('make is right when the clocks differ', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const other = await addMachine(rig, 777);
  const makeOnServer = (folder) => rig.sh(`make -sC $S/${folder} out 2>&1`);
  const future = (folder) => rig.sh(`touch $T/now; find $S/${folder} -newer $T/now`);
  const plant = async (folder) => {
    await rig.sh(`mkdir $S/${folder}; echo 0 >$S/${folder}/source`);
    writeFileSync(`${rig.export}/${folder}/Makefile`, MAKEFILE);
  };
  const machines = [
    [300, []],
    [-300, ['--coherence', 'strict']],
    [-300, ['--coherence', 'close-to-open']],
  ];

  for (const [index, [seconds, flags]] of machines.entries()) {
    await t.test(`${seconds} s ahead ${flags.join(' ')}`, async (t) => {
      const folder = `p${index}`;
      await plant(folder);
      const client = await addMachine(rig, seconds, flags);
      const settle = async () => (await other.sync(), await client.sync());
      const edits = {
        'the server': () => rig.sh(`echo 1 >>$S/${folder}/source`),
        'this mount': () => client.sh(`touch ${folder}/source`),
        'another mount': async () => (await other.sync(), other.sh(`sed -i s/0/2/ ${folder}/source`)),
      };
      t.equal(await client.make(folder), 'out\nlocal');
      for (const [where, edit] of Object.entries(edits)) {
        await client.sync();
        await edit();
        await settle();
        t.same([await client.make(folder), await client.make(folder)], ['out\nlocal', ''], `an edit on ${where}`);
      }
      await client.sh(`echo 3 >>${folder}/source`);
      await client.sync();
      t.equal(await future(folder), '', 'the server has no time from its future');
      t.same([await makeOnServer(folder), await makeOnServer(folder)], ['out', ''], 'make works there too');
      await client.sync();
      t.equal(await client.make(folder), 'local');

      const near = `${Math.floor(Date.now() / 1000) - 5}.123456789`;
      await client.sh(`cd ${folder}; touch -d @${near} near; touch -d @1000000000.5 old; touch -d @4000000000 late`);
      await rig.sh(`cd $S/${folder}; touch -d @${parseInt(near)} whole; touch -d @1500000000.25 theirs`);
      await client.sh(`cp -p ${folder}/source ${folder}/copy`);
      await client.sync();
      const chosen = `cd ${folder}; ${TIMES} near old late whole theirs`;
      const exact = await rig.sh(`cd $S; ${chosen}`);
      t.match(exact, `near ${near}\nold 1000000000.500000000\nlate 4000000000.000000000\n`);
      t.equal(await client.sh(chosen), exact, 'chosen times are exact on both sides');
      const distinct = `stat -c %.9Y ${folder}/source ${folder}/copy | uniq | wc -l`;
      t.same([await client.sh(distinct), await rig.sh(`cd $S; ${distinct}`)], ['1', '1'], 'so are copied ones');

      const shown = await client.sh(`${TIMES} ${folder}/*`);
      await rig.sh(`chmod 600 $S/${folder}/*`);
      await client.remount();
      t.equal(await client.sh(`${TIMES} ${folder}/*`), shown, 'no time changes by itself');
      await client.umount();
    });
  }

  await t.test('offline, and with a clock that is set', async (t) => {
    await plant('gap');
    const client = await addMachine(rig, -300);
    await client.make('gap');
    await client.sync();
    const steps = {
      'while the mount runs': () => client.setClock(600),
      'while it does not': async () => (await client.crash(), client.setClock(4000), client.mount()),
    };
    for (const [when, step] of Object.entries(steps)) {
      const before = await client.sh(`${TIMES} gap/*`);
      await client.goOffline();
      await step();
      t.equal(await client.sh(`${TIMES} gap/*`), before, `a step ${when} changes no time`);
      await client.sh('echo 1 >>gap/source');
      t.same([await client.make('gap'), await client.make('gap')], ['out\nlocal', '']);
      const shown = await client.sh(`${TIMES} gap/*`);
      client.link.up();
      t.same(await client.sync(), []);
      t.same([await future('gap'), await makeOnServer('gap')], ['', '']);
      t.equal(await client.sh(`${TIMES} gap/*`), shown);
      await rig.sh('echo 2 >>$S/gap/source');
      await client.sync();
      t.same([await client.make('gap'), await client.make('gap')], ['out\nlocal', '']);
      await client.sync();
    }
    await client.umount();
  });

  for (const [folder, flags, prepare] of [
    ['native', ['--driver', 'fuse-native']],
    ['foreign', ['--coherence', 'none'], hideControlTree],
  ]) {
    await t.test(folder, async (t) => {
      await plant(folder);
      const client = await addMachine(rig, 300, flags, prepare);
      t.equal(await client.make(folder), 'out\nlocal');
      await client.sync();
      await rig.sh(`echo 1 >>$S/${folder}/source`);
      await client.sync();
      t.same([await client.make(folder), await client.make(folder)], ['out\nlocal', '']);
      await client.umount();
    });
  }
});
