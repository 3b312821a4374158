import { execFile, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { promisify } from 'node:util'
import { networkToolsEnvironment as env } from './debian.ts'

/** The `skip` option for a test that makes network namespaces. */
export const withoutNamespaces =
  spawnSync('unshare', ['--net', 'true']).status === 0 ? false : 'network namespaces need Linux and root'

/** A network namespace with no name and no route to the machine's own. It goes when this process does. */
export class Namespace {
  #holder

  static async create() {
    const namespace = new Namespace()
    namespace.#holder = spawn('unshare', ['--net', 'sh', '-c', 'echo; read _'], { stdio: ['pipe', 'pipe', 'inherit'] })
    await once(namespace.#holder.stdout, 'data')
    await namespace.configure('ip link set lo up')
    return namespace
  }

  /** Put before a command, this runs it in the namespace and ends it when this process ends. */
  get wrapper() {
    return ['setpriv', '--pdeathsig', 'KILL', 'nsenter', `--net=/proc/${this.#holder.pid}/ns/net`]
  }

  /** Runs shell lines that use `ip` and `nft`. */
  async configure(...lines) {
    const [command, ...args] = [...this.wrapper, 'sh', '-ec', lines.join('\n')]
    await promisify(execFile)(command, args, { env })
  }

  /** Lays a cable from a new interface here to a new one in `other`, which gets `address`. */
  async connect(here, other, there, address) {
    await this.configure(`ip link add name ${here} up type veth peer name ${there} netns ${other.#holder.pid}`)
    await other.configure(`ip address add ${address} dev ${there}`, `ip link set ${there} up`)
  }

  [Symbol.dispose]() {
    this.#holder.stdin.end()
  }
}
