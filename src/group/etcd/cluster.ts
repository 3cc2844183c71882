/** Gets an answer from whichever node of etcd can give one, and keeps this client logged in. */
import { setMaxListeners } from 'node:events';
import { FsError, hasCode } from '../../base/errors.js';
import { isLoginOff, needsLogin, reasonOf, refusalOf, tlsFaultOf } from './failures.js';
import { CALL_LIMIT_MS, type CallContext, EtcdNode } from './node.js';
import type { Settings } from './settings.js';

/** How long a node has before the next is asked as well. A frozen node gives no error to wait for. */
const PATIENCE_MS = 200;
/** etcd hashes the password, which takes a busy machine most of a second. More attempts would only slow it. */
const LOGIN_PATIENCE_MS = 1200;

export type Request<T> = (node: EtcdNode, context: CallContext) => Promise<T>;

export class Cluster {
  /** The node that answered last comes first. */
  #nodes: EtcdNode[];
  readonly #login: Settings['login'];
  /** Valid on every node at first. A node forgets it after some minutes without a call. */
  #token: string | undefined;
  #mustLogIn: boolean;
  #loggingIn: Promise<void> | undefined;
  readonly #calls = new Set<AbortController>();
  #isClosed = false;

  constructor({ endpoints, tls, login }: Settings) {
    this.#nodes = endpoints.map((endpoint) => new EtcdNode(endpoint, tls));
    this.#login = login;
    this.#mustLogIn = login !== undefined;
  }

  /** For a request that may be carried out many times. */
  ask<T>(request: Request<T>): Promise<T> {
    return this.#loggedIn(() => this.#race(request, PATIENCE_MS));
  }

  /** For a request that must not be repeated. It goes to the node that answered last. */
  askOnce<T>(request: Request<T>): Promise<T> {
    return this.#loggedIn(() => this.#race(request, undefined));
  }

  close(): void {
    this.#isClosed = true;
    for (const call of this.#calls) call.abort();
    for (const node of this.#nodes) node.disconnect();
  }

  /** A token ends when it is idle, when etcd restarts and when rights change. A second login covers a race with those. */
  async #loggedIn<T>(work: () => Promise<T>): Promise<T> {
    for (let logins = 0; ; logins++) {
      if (this.#mustLogIn) await (this.#loggingIn ??= this.#logIn().finally(() => (this.#loggingIn = undefined)));
      const token = this.#token;
      try {
        return await work();
      } catch (error) {
        // If logins have been turned on since the last one, etcd has judged this client by its certificate.
        const wasAnonymous = this.#login && token === undefined && logins === 0 && hasCode(error, 'EACCES');
        if (!needsLogin(error) && !wasAnonymous) throw error;
        if (this.#token === token) this.#mustLogIn = true;
        if (logins === 2) throw new FsError('ENOTCONN', `etcd does not keep this client logged in: ${reasonOf(error)}`);
      }
    }
  }

  async #logIn(): Promise<void> {
    this.#token = await this.#race(async (node, { signal }) => {
      try {
        return (await node.call('authenticate', { ...this.#login }, { signal, token: undefined })).token;
      } catch (error) {
        if (isLoginOff(error)) return undefined;
        throw error;
      }
    }, LOGIN_PATIENCE_MS);
    this.#mustLogIn = false;
  }

  #prefer(node: EtcdNode): void {
    this.#nodes = [node, ...this.#nodes.filter((other) => other !== node)];
  }

  /**
   * Asks the nodes in turn, round after round, and takes the first answer. Earlier attempts go on meanwhile, so a slow
   * link still works. Without `patienceMs` there is one attempt.
   */
  #race<T>(request: Request<T>, patienceMs: number | undefined): Promise<T> {
    const closed = (): FsError => new FsError('ENOTCONN', 'the connection to etcd is closed');
    if (this.#isClosed) return Promise.reject(closed());
    const nodes = patienceMs === undefined ? this.#nodes.slice(0, 1) : this.#nodes;
    const call = new AbortController();
    const { signal } = call;
    setMaxListeners(0, signal);
    const failures = new Map<EtcdNode, unknown>();
    let attempts = 0;
    let nextAttempt: NodeJS.Timeout | undefined;
    let limit: NodeJS.Timeout | undefined;
    this.#calls.add(call);

    return new Promise<T>((resolve, reject) => {
      const fail = (node: EtcdNode, error: Error): void => {
        if (signal.aborted) return;
        failures.set(node, error);
        if (needsLogin(error)) this.#prefer(node);
        const refusal = refusalOf(error, this.#login);
        if (refusal ?? needsLogin(error)) reject(refusal ?? error);
        else if (patienceMs === undefined || nodes.every((each) => tlsFaultOf(failures.get(each) ?? '')))
          reject(unanswered(nodes, failures));
        else if (attempts < nodes.length) attempt();
      };
      const attempt = (): void => {
        const node = nodes[attempts++ % nodes.length] as EtcdNode;
        clearTimeout(nextAttempt);
        if (patienceMs !== undefined) nextAttempt = setTimeout(attempt, patienceMs);
        request(node, { token: this.#token, signal }).then(
          (answer) => {
            if (!signal.aborted) this.#prefer(node);
            resolve(answer);
          },
          (error: Error) => fail(node, error),
        );
      };
      signal.addEventListener('abort', () => reject(closed()));
      limit = setTimeout(() => reject(unanswered(nodes, failures)), CALL_LIMIT_MS);
      attempt();
    }).finally(() => {
      clearTimeout(nextAttempt);
      clearTimeout(limit);
      this.#calls.delete(call);
      call.abort();
    });
  }
}

function unanswered(nodes: EtcdNode[], failures: Map<EtcdNode, unknown>): FsError {
  const reasons = nodes.map((node) => `${node.url} (${reasonOf(failures.get(node) ?? 'no answer')})`).join(', ');
  return nodes.every((node) => tlsFaultOf(failures.get(node) ?? ''))
    ? new FsError('EACCES', `cannot use etcd at ${reasons}`)
    : new FsError('ENOTCONN', `cannot reach etcd at ${reasons}`);
}
