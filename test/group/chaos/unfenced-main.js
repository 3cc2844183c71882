// The jcfs command, for a member that goes on leading after its epoch has ended.
import { Member } from '../../../dist/group/member.js';

Member.prototype.holdsEpoch = () => true;

await import('./routed-main.js');
