import { readFileSync } from 'node:fs';
import semver from 'semver';
import t from 'tap';

const readJson = (name) => JSON.parse(readFileSync(new URL(`../../${name}`, import.meta.url), 'utf8'));

/**
 * Packages that are checked only up to a major version of Node, although our `engines` has no upper bound.
 * better-sqlite3 12 lists the majors one by one, and better-sqlite3 13 does not admit Node 20.
 */
const NEWEST_ADMITTED = { 'node_modules/better-sqlite3': 26 };

/**
 * semver.subset fails when a range is covered only by several alternatives together, as ">=22" is by "22.x || >=23".
 * So `wanted` is compared one major version at a time, and then as a whole from a major that no package names.
 */
function covers(admitted, wanted) {
  const slices = [...Array.from({ length: 100 }, (_, major) => `${major}.x`), '>=100'];
  return wanted
    .split('||')
    .flatMap((part) => slices.filter((slice) => semver.intersects(part, slice)).map((slice) => `${part} ${slice}`))
    .every((range) => semver.subset(range, admitted));
}

t.test('a range that leaves out a version does not cover', async (t) => {
  const wanted = '^20.15.0 || >=22.2.0';
  t.ok(covers('20.x || 22.x || >=23', wanted));
  for (const admitted of ['>=22', '^20.17.0 || >=22', '20.x || 22.x || >=24', '>=20 <27'])
    t.notOk(covers(admitted, wanted), admitted);
});

t.test('every production dependency admits every version of Node that jcfs admits', async (t) => {
  const { engines, dependencies } = readJson('package.json');
  const production = Object.entries(readJson('package-lock.json').packages).filter(([path, { dev }]) => path && !dev);
  const paths = production.map(([path]) => path);
  t.strictSame(
    Object.keys(dependencies).filter((name) => !paths.includes(`node_modules/${name}`)),
    [],
    'the lock file has every dependency',
  );
  for (const [path, { version, engines: { node = '*' } = {} }] of production) {
    const newest = NEWEST_ADMITTED[path];
    const admitted = newest ? `${node} || >=${newest + 1}.0.0` : node;
    t.ok(covers(admitted, engines.node), `${path} ${version} admits ${node}`);
  }
});
