import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { Editor } from '../apply/editor.js';
import type { Context } from '../context.js';
import type { Peer } from '../peer.js';
import { pathOfAname, scopeTo } from '../scoping.js';
import { NO_CACHE } from '../tracking/versions.js';
import { type Client, ExportNode } from './export-node.js';
import type { StockLocks } from './stock-locks.js';

/** A subfolder that a connection asks for. */
export interface Subfolder {
  /** From the export's root. */
  path: Name[];
  /** Rejects with ENOENT if there is no such folder. */
  client: Promise<Client>;
}

function clientOf(context: Context, peer: Peer, locks: StockLocks): Client {
  return { context, peer, editor: new Editor(context, NO_CACHE, peer), locks, opened: new Map() };
}

/**
 * What one connection has attached. Its control tree serves the folder of its latest attach to the export, and until then
 * the folder of its key. Caches of every release make that attach before they use the control tree.
 */
export class Attachments {
  /** Not confined, so it serves nothing while there is a `subfolder`. */
  readonly whole: Client;

  readonly #disconnect: () => void;
  #subfolder: Subfolder | undefined;

  constructor(context: Context, peer: Peer, locks: StockLocks, disconnect: () => void) {
    this.whole = clientOf(context, peer, locks);
    this.#disconnect = disconnect;
  }

  /** Undefined if the connection is served the whole export. */
  get subfolder(): Subfolder | undefined {
    const { folder } = this.whole.peer;
    return (this.#subfolder ??= folder && this.#open([...folder]));
  }

  attach(aname: Name): Promise<ExportNode> {
    const { context, peer } = this.whole;
    const path = pathOfAname(aname, peer, context.tree.location);
    this.#subfolder = path.length > 0 ? this.#open(path) : undefined;
    context.jobs.trust.checkAvailable();
    if (!this.#subfolder) return ExportNode.root(this.whole);
    return this.#subfolder.client.then(
      (client) => ExportNode.root(client),
      (error: unknown) => {
        // Without the folder of its key, a client has no export at all, and waits as if that were away.
        throw path.length === peer.folder?.length ? new FsError('ENOTCONN', undefined, { cause: error }) : error;
      },
    );
  }

  #open(path: Name[]): Subfolder {
    const { peer, locks } = this.whole;
    const client = scopeTo(this.whole.context, path, this.#disconnect).then((context) => {
      if (!context) throw new FsError('ENOENT');
      return clientOf(context, peer, locks);
    });
    // The error goes to whichever request needs the folder.
    client.catch(() => undefined);
    return { path, client };
  }
}
