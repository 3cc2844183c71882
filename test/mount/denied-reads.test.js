import t from 'tap';
import { Rig } from '../support/rig.js';

const MOUNTS = [
  ['--coherence', 'journal'],
  ['--coherence', 'strict'],
  ['--coherence', 'close-to-open'],
  ['--coherence', 'none'],
  ['--driver', 'fuse-native'],
];

t.test('a read that the server denies gives EACCES', { skip: process.getuid() !== 0 && 'needs root' }, async (t) => {
  const rig = new Rig(t);
  await rig.sh(`mkdir ${rig.stateDir}; chown 12345 ${rig.stateDir} $S`);
  await rig.serve([], await rig.asUser(12345));
  for (const [index, flags] of MOUNTS.entries()) {
    await rig.sh(`mkdir -m 777 $S/${index}; cd $S/${index}; echo small >small; seq 100000 >large; touch drop; mkdir closed
      echo x >drop; chmod 600 small large; chmod 622 drop; chmod 700 closed`);
    const client = await (await rig.addClient(flags)).mount();
    const inMount = (script) => `cd ${client.path}/${index}; ${script}`;
    for (const command of ['cat small', 'cat small', 'head -c1 large', 'cat <large', 'cat drop', 'ls closed'])
      t.match((await rig.attempt(inMount(command))).stderr, /Permission denied/, `${flags[1]}: ${command}`);
    t.equal(await rig.sh(inMount('stat -c %s small; echo new >drop; mv large moved')), '6', 'all else is allowed');
    await rig.sh(`chmod 644 $S/${index}/small`);
    await client.sync();
    t.equal(await rig.sh(inMount(`cat small $S/${index}/drop`)), 'small\nnew');
    await client.umount();
  }
});
