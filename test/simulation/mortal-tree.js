import { LocalTree } from '../../dist/tree/local-tree.js';

const CHANGES = new Set(['create', 'link', 'unlink', 'rename', 'change', 'setXattr', 'write', 'truncate']);
const FOREVER = new Promise(() => {});

/**
 * A real folder, for a controller that can be killed before or after any change that it makes. `beforeChange` and
 * `afterChange` are called with the name of each, and may end the life or throw.
 */
export function mortalTree(folder, life, hooks) {
  const tree = new LocalTree(folder);
  const open = new Set();
  const targets = new WeakMap();

  const wrap = (target) => {
    if (!target?.close) return target;
    open.add(target);
    const invoke = async (name, args) => {
      if (CHANGES.has(name) && !life.isOver) hooks.beforeChange(name);
      if (life.isOver) return FOREVER;
      // The disk is real, and waiting for it would make the order of events depend on it.
      const result = name === 'sync' ? undefined : await target[name](...args.map((arg) => targets.get(arg) ?? arg));
      if (CHANGES.has(name)) hooks.afterChange(name);
      return life.isOver ? FOREVER : wrap(result);
    };
    const direct = {
      close: () => open.delete(target) && target.close(),
      watch: (token) => life.isOver || target.watch(token),
    };
    const proxy = new Proxy(
      {},
      { get: (_, name) => direct[name] ?? (name in target ? (...args) => invoke(name, args) : undefined) },
    );
    targets.set(proxy, target);
    return proxy;
  };

  let listener = () => {};
  const { watcher } = tree;
  return {
    location: tree.location,
    watcher: {
      isWatching: (token) => watcher.isWatching(token),
      tokens: () => watcher.tokens(),
      unwatch: (token) => life.isOver || watcher.unwatch(token),
      take: () => (life.isOver ? { events: [], lost: false } : watcher.take()),
      onEvents: (given) => (listener = given),
    },
    root: async () => (life.isOver ? FOREVER : wrap(await tree.root())),
    diskSpace: async () => (life.isOver ? FOREVER : tree.diskSpace()),
    sync: async () => {},
    close() {
      for (const target of open) target.close();
      open.clear();
      tree.close();
    },
    /** In place of the event loop, which would do so at a moment of its own choosing. */
    announceEvents: () => listener(),
  };
}
