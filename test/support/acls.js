/** ACLs as text in the short form of setfacl, for tests that drive a cache without a mount. */
import { ACCESS_ACL, DEFAULT_ACL, encodeAcl, parseAcl, showAcl } from '../../dist/base/acl.js';
import { checked, native } from '../../dist/base/native.js';

export { ACCESS_ACL, DEFAULT_ACL };

export function aclValue(text) {
  const acl = { users: new Map(), groups: new Map() };
  for (const [kind, id, letters] of text.split(',').map((entry) => entry.split(':'))) {
    const rights = [...'rwx'].reduce((sum, letter, index) => sum | (letters.includes(letter) ? 4 >> index : 0), 0);
    if (id) acl[kind === 'u' ? 'users' : 'groups'].set(Number(id), rights);
    else acl[{ u: 'owner', g: 'group', m: 'mask', o: 'other' }[kind]] = rights;
  }
  return encodeAcl(acl);
}

const scratch = Buffer.alloc(4096);

/** Undefined if the object has no such attribute. */
export function aclValueAt(path, name = ACCESS_ACL) {
  const length = native().getXattr(path, name, scratch);
  return length < 0 ? undefined : Buffer.from(scratch.subarray(0, length));
}

const textOf = (value) => value && showAcl(parseAcl(value));

export const aclAt = (path, name) => textOf(aclValueAt(path, name));

export function setAclValueAt(path, value, name = ACCESS_ACL) {
  if (value) checked(native().setXattr(path, name, value));
  else native().removeXattr(path, name);
}

export const setAclAt = (path, text, name) => setAclValueAt(path, text && aclValue(text), name);

export const aclIn = async (cache, path, name = ACCESS_ACL) =>
  textOf(cache.vfs.acls(await cache.ino(path)).find((xattr) => xattr.name === name)?.value);

export const setAclIn = async (cache, path, text, name = ACCESS_ACL) =>
  cache.vfs.setXattr(await cache.ino(path), name, text && aclValue(text), undefined, cache.caller);

/** A line for each ACL that `read` finds at one of the paths. */
export async function aclsOf(paths, read) {
  const lines = [];
  for (const path of paths.toSorted())
    for (const name of [ACCESS_ACL, DEFAULT_ACL]) {
      const text = await read(path.replace(/\/$/, ''), name);
      if (text) lines.push(`${path} ${name} ${text}`);
    }
  return lines;
}
