// Like unfenced-main.js, and the leader also stops waiting for a follower as soon as their connection ends, without asking etcd.
import { InSyncSet } from '../../../dist/group/leader/in-sync.js';

const { get } = Object.getOwnPropertyDescriptor(InSyncSet.prototype, 'required');
Object.defineProperty(InSyncSet.prototype, 'required', {
  get() {
    return get.call(this).filter((name) => this.links.get(name)?.channel.isOpen !== false);
  },
});

await import('./unfenced-main.js');
