/** The files of jcfs and of the packages that it needs, as a self-contained build lays them out. */
import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { FsError } from '../base/errors.js';

/** From a file's path in the build to its path on this machine. */
export type Files = Map<string, string>;

/** Packages that only build, find or describe code, or that are for another system. */
const UNUSED_PACKAGES =
  /^(@types\/.*|bindings|prebuild-install|napi-macros|yargs|fuse-shared-library-(darwin|linux-arm))$/;
/** Only groups need this package. With gRPC, it would add megabytes to each upload of a controller. */
const GROUP_PACKAGE = 'etcd3';
const UNUSED_FOLDERS = /^(node_modules|tests?|docs?|examples?|benchmarks?|Release|\..*)$/;
const USED_FILES = /\.([cm]?js|json|proto)$|^(licen[cs]e|copying|notice)/i;

interface Manifest {
  dependencies?: Record<string, string>;
  optionalDependencies?: Record<string, string>;
}

/** The files below a folder, which get the names that they have there below `name`. */
export function* filesBelow(
  folder: string,
  name: string,
  isWanted: (entry: string, isFolder: boolean) => boolean = () => true,
): Generator<[string, string]> {
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    if (!isWanted(entry.name, entry.isDirectory())) continue;
    const [path, innerName] = [join(folder, entry.name), join(name, entry.name)];
    if (entry.isDirectory()) yield* filesBelow(path, innerName, isWanted);
    else yield [innerName, path];
  }
}

function findPackage(name: string, from: string): string | undefined {
  const folder = join(from, 'node_modules', name);
  if (existsSync(folder)) return realpathSync(folder);
  return from === '/' ? undefined : findPackage(name, dirname(from));
}

/** Each package goes below the one that needs it, so the layout is the same however they were installed. */
function* dependencyFiles(
  folder: string,
  name: string,
  isWanted: (dependency: string) => boolean = () => true,
): Generator<[string, string]> {
  const { dependencies, optionalDependencies = {} } = JSON.parse(
    readFileSync(join(folder, 'package.json'), 'utf8'),
  ) as Manifest;
  for (const dependency of Object.keys({ ...dependencies, ...optionalDependencies })) {
    if (UNUSED_PACKAGES.test(dependency) || !isWanted(dependency)) continue;
    const [found, innerName] = [findPackage(dependency, folder), join(name, 'node_modules', dependency)];
    if (found === undefined) {
      if (dependency in optionalDependencies) continue;
      throw new FsError('ENOENT', `the package ${dependency} is missing: install jcfs again`);
    }
    yield* filesBelow(found, innerName, (entry, isFolder) =>
      isFolder ? !UNUSED_FOLDERS.test(entry) : USED_FILES.test(entry),
    );
    yield* dependencyFiles(found, innerName);
  }
}

/** All that a controller needs from the package in `root`, apart from Node and native code. */
export function programFiles(root: string): Files {
  return new Map([
    ['jcfs', join(root, 'native-deps/launcher')],
    ['package.json', join(root, 'package.json')],
    ['LICENSE', join(root, 'LICENSE')],
    ...filesBelow(join(root, 'dist'), 'dist', (entry, isFolder) => isFolder || entry.endsWith('.js')),
    ...filesBelow(join(root, 'cache-schema'), 'cache-schema'),
    ...dependencyFiles(root, '', (dependency) => dependency !== GROUP_PACKAGE),
  ]);
}

/** What a member of a group needs beyond `programFiles`. */
export function groupFiles(root: string): Files {
  return new Map(dependencyFiles(root, '', (dependency) => dependency === GROUP_PACKAGE));
}
