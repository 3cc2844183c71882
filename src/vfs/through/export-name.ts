import { type Identity, parseIdentity } from '../../journal/identity.js';

const PREFIX = '9p:';

/** A server without an identity of its own is known by the name that is attached and the qid of its root. */
export function exportName(controller: Identity | undefined, aname: string, rootBackingId: string): string {
  return `${PREFIX}${controller?.export ?? `${aname}#${rootBackingId}`}`;
}

/** Whether the identity that a cache has stored is that of a server whose journal it does not follow. */
export const isJournalless = (identity: string): boolean =>
  identity !== '' && parseIdentity(identity).export.startsWith(PREFIX);
