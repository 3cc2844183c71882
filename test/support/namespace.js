import { Group } from './groups.js';

/** Starts a group of one member for each key of `files`, on one etcd. In the rig's scripts, $red is the folder of the group red. */
export async function startGroups(t, files, options = {}) {
  const groups = {};
  let shared = {};
  for (const [name, own] of Object.entries(files)) {
    const group = await Group.start(t, { name, members: 'a', files: own, mounts: 0, ...shared, ...options });
    shared = { rig: group.rig, etcd: group.etcd };
    group.rig.env[name] = group.members.a.folder;
    groups[name] = group;
  }
  Object.assign(shared.rig.env, shared.etcd.env);
  return { rig: shared.rig, ...groups };
}
