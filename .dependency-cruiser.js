/** Holds the imports of src to the design. docs/architecture.md gives each folder's job. */

const LIBRARY = ['base', 'styx', 'journal', 'tree', 'controller', 'store', 'remote', 'vfs', 'fuse', 'host'];

/** What each folder of src may import. */
const LAYERS = {
  base: [],
  styx: ['base'],
  journal: ['base', 'styx'],
  tree: ['base', 'styx'],
  controller: ['base', 'styx', 'journal', 'tree'],
  store: ['base', 'journal'],
  remote: ['base', 'styx', 'journal', 'tree'],
  vfs: ['base', 'journal', 'store', 'remote'],
  fuse: ['base', 'vfs/filesystem.ts'],
  host: ['base', 'styx', 'fuse/mount-table.ts'],
  group: ['base', 'styx', 'journal', 'tree', 'controller', 'host'],
  serve: ['base', 'styx', 'journal', 'tree', 'controller', 'host', 'group'],
  bundle: ['base', 'styx/ssh-upload.ts'],
  mount: [...LIBRARY, 'serve', 'bundle'],
  relay: [...LIBRARY, 'serve', 'mount'],
  admin: [...LIBRARY, 'group', 'serve', 'mount'],
  cli: ['base', 'styx/address.ts', 'host', 'serve', 'mount', 'relay', 'admin'],
};

/** The parts of a folder, lowest first. A part imports only from lower levels, and not from those beside it. */
const STACKS = {
  vfs: [['filesystem.ts'], ['cache'], ['journaled', 'through', 'namespace'], ['strict']],
  'vfs/journaled': [
    ['read'],
    ['write'],
    ['conflicts', 'recovery', 'export-guard.ts'],
    ['settling'],
    ['follower.ts', 'revalidator.ts', 'watch.ts'],
    ['wiring.ts'],
    ['journaled-vfs.ts'],
  ],
  controller: [
    ['state', 'peer.ts'],
    ['tracking'],
    ['jobs'],
    ['durability'],
    ['context.ts'],
    ['apply', 'strict', 'scoping.ts', 'replication.ts'],
    ['session'],
    ['9p'],
    ['controller.ts'],
  ],
};

const anyOf = (folder, parts) => `^${folder}/(${parts.join('|')})(/|$)`;

const mayImportOnly = (folder, part, allowed) => ({
  name: `layer:${folder}/${part}`,
  comment: `Within ${folder}, ${part} may import: ${allowed.join(', ') || 'nothing else'}`,
  severity: 'error',
  from: { path: anyOf(folder, [part]) },
  to: { path: `^${folder}/`, pathNot: anyOf(folder, [part, ...allowed]) },
});

const isDeclared = (folder, parts) => ({
  name: `undeclared:${folder}`,
  comment: `Give each new part of ${folder} its place in .dependency-cruiser.js`,
  severity: 'error',
  from: { path: '^src/' },
  to: { path: `^${folder}/`, pathNot: anyOf(folder, parts) },
});

export default {
  forbidden: [
    { name: 'cycle', severity: 'error', from: {}, to: { circular: true } },
    isDeclared('src', Object.keys(LAYERS)),
    ...Object.entries(LAYERS).map(([layer, allowed]) => mayImportOnly('src', layer, allowed)),
    ...Object.entries(STACKS).flatMap(([folder, levels]) => [
      isDeclared(`src/${folder}`, levels.flat()),
      ...levels.flatMap((parts, level) =>
        parts.map((part) => mayImportOnly(`src/${folder}`, part, levels.slice(0, level).flat())),
      ),
    ]),
  ],
  options: {
    includeOnly: '^src/',
    // Imports of types count too.
    tsPreCompilationDeps: true,
  },
};
