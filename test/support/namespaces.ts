import { execFile, execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { machine } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'

const unpacked = join(import.meta.dirname, '../../node_modules/.cache/network-tools')
const triplet = `${machine()}-linux-gnu`
const within = (folders) => folders.map((folder) => join(unpacked, folder))
const env = {
  ...process.env,
  PATH: [process.env.PATH, '/usr/sbin', '/sbin', ...within(['usr/sbin', 'sbin', 'usr/bin', 'bin'])].join(':'),
  LD_LIBRARY_PATH: within([`usr/lib/${triplet}`, `lib/${triplet}`]).join(':'),
}

/** The `skip` option for a test that makes network namespaces. */
export const withoutNamespaces =
  spawnSync('unshare', ['--net', 'true']).status === 0 ? false : 'network namespaces need Linux and root'

export function provideNetworkTools() {
  if (existsSync(unpacked) || spawnSync('sh', ['-c', 'command -v nft && command -v ip'], { env }).status === 0) return
  execFileSync('bash', [join(import.meta.dirname, 'unpack-network-tools.sh'), unpacked], { stdio: 'pipe' })
}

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
