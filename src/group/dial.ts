/** Members, and the commands that manage them, know each other by the group's secret in etcd. */
import type { Duplex } from 'node:stream';
import { type NetworkAddress, parseAddress } from '../styx/address.js';
import { dialTls, type SharedKey } from '../styx/tls.js';

/** No client's key can have this id. */
export const memberKey = (secret: string): SharedKey => ({ id: 'member', secret: Buffer.from(secret, 'hex') });

/** The connection uses TLS even at a tcp:// address. */
export const dialMember = (address: string, secret: string): Duplex =>
  dialTls(parseAddress(address) as NetworkAddress, memberKey(secret));
