/**
 * What a mount must do under either driver. A case that needs what fuse-native lacks names that limit in `needs`.
 * `relies` names what only some servers or coherence modes offer.
 */
import { FUSE_NATIVE_LIMITS } from '../../dist/fuse/native/limits.js';
import { COHERENCE_CASES } from './coherence-cases.js';
import { POSIX_CASES } from './posix-cases.js';
import { PROGRAM_CASES } from './program-cases.js';

export const CASES = [...POSIX_CASES, ...PROGRAM_CASES, ...COHERENCE_CASES];

/** The POSIX and program cases that rely on none of the given features. */
export const casesWithout = (...features) =>
  [...POSIX_CASES, ...PROGRAM_CASES].filter(({ relies }) => !features.includes(relies));

/**
 * A case is a script and what it must print. It runs in a fresh folder of the first mount, with $M, $M2 and $S
 * pointing at that folder. In it, `settle` waits until both mounts and the export agree.
 */
export async function acceptance(t, rig, cases) {
  if (cases.length === 0) throw new Error('there are no cases');
  const { driver } = await rig.first.status();
  const prelude = `
    settle() { jcfs sync "$ROOT"; jcfs sync "$ROOT2"; }
    py() { python3 -c "import errno, mmap, os, sys
def error(call, *args, **named):
    try: call(*args, **named)
    except OSError as failure: return errno.errorcode[failure.errno]
$1" "\${@:2}"; }
    mkdir "$M"; cd "$M"`;
  for (const [index, { name, script, prints, needs }] of cases.entries()) {
    if (needs && !Object.hasOwn(FUSE_NATIVE_LIMITS, needs)) throw new Error(`${needs} is not a listed limit`);
    if (needs && driver === 'fuse-native') continue;
    const { M, M2, S, T } = rig.env;
    const env = {
      ROOT: M,
      ROOT2: M2,
      M: `${M}/${index}`,
      M2: `${M2}/${index}`,
      S: `${S}/${index}`,
      T: `${T}/${index}`,
    };
    await t.test(name, async (t) =>
      t.equal(await rig.sh(`${prelude}; mkdir "$T"\n${script}`, { env }), prints.join('\n')),
    );
  }
  await rig.settle();
  await t.test('both mounts end up the same as the export, with no conflict', async (t) => {
    const listing = (folder) =>
      rig.sh(
        `cd ${folder}; find . -mindepth 1 \\( -type d -printf '%p %m\\n' -o -printf '%p %m %y %s %n %l\\n' \\) | sort | md5sum`,
      );
    t.strictSame([await listing('$M'), await listing('$M2')], Array(2).fill(await listing('$S')));
    t.hasStrict(await rig.first.status(), { conflicts: 0, pendingOps: 0 });
    t.equal((await rig.first.status()).lastError, null);
  });
}
