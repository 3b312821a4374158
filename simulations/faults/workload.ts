import { toHex } from '../../crypto/bytes.ts'
import { kindOf, messageOf, present } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import type { FileInfo } from '../../owner-client/files/file-info.ts'
import type { Vault } from '../../owner-client/vault.ts'
import type { Dice } from '../experiments/dice.ts'
import type { Step, Value } from './history.ts'
import { pick } from './scenario.ts'
import { Blobs, type User } from './users.ts'
import type { World } from './world.ts'

export const paths = ['a', 'b']

type Write = Extract<Step, { kind: 'write' | 'append' }>
type Seen = { value: Value; info?: FileInfo }

/** What the users do to one vault, and the history of each file as they saw it. */
export class Workload {
  readonly histories = new Map<string, Step[]>(paths.map((path) => [path, []]))
  /** Each write of bytes that was acknowledged, with the hash of its entry. */
  readonly acknowledged: { path: string; value: Value; entry: string }[] = []
  readonly vault: VaultId
  readonly #world: World
  readonly #dice: Dice
  readonly #blobs = new Blobs()

  constructor(world: World, vault: VaultId) {
    this.#world = world
    this.vault = vault
    this.#dice = world.dice('workload')
  }

  run<T>(user: User, what: string, operation: (vault: Vault) => Promise<T>) {
    return user.attempt(what, async () => operation(await user.open(this.vault)))
  }

  /** Mostly small. Some are old, and so found in the vault; some have several stripes; a few are relayed. */
  #drawBlob(): number {
    const dice = this.#dice
    if (this.#blobs.count > 0 && dice.chance(0.15)) return dice.below(this.#blobs.count)
    const bytes = dice.chance(0.005) ? 1_100_000 : dice.chance(0.03) ? 200_000 : 2 + dice.below(3000)
    return this.#blobs.add(dice.random(bytes))
  }

  /** Undefined if the read failed. */
  async read(user: User, path: string): Promise<Seen | undefined> {
    const { scheduler } = this.#world
    const startMs = scheduler.nowMs
    const { value: seen } = await this.run(user, `get ${path}`, async (vault): Promise<Seen> => {
      const info = await vault.stat(path).catch((error: unknown) => {
        if (kindOf(error) !== 'not-found' || !messageOf(error).startsWith('there is no')) throw error
      })
      const endMs = scheduler.nowMs
      const value = info ? this.#blobs.parse(await vault.get(info)) : ''
      if (value === undefined) this.#world.fail('wrong bytes', `${user.host.name} read ${path}, as nobody wrote it`)
      const step = { who: user.host.name, startMs, endMs, value: value ?? '?', version: info?.version ?? 0 }
      // A read that has warned of a fork says that it may be out of date.
      if (!vault.open.replica.fork) this.histories.get(path)?.push({ kind: 'read', ...step })
      return { value: step.value, ...(info && { info }) }
    })
    return seen
  }

  /** What each readable version of a path holds. */
  async contentsOf(user: User, path: string): Promise<Value[]> {
    const { value } = await this.run(user, `get each version of ${path}`, async (vault) => {
      const versions = await vault.versions(path).catch(() => [])
      const files = versions.flatMap((version) => (version.kind === 'deletion' ? [] : version))
      const read = async (file: FileInfo) => this.#blobs.parse(await vault.get(file)) ?? []
      return (await Promise.all(files.map((file) => read(file).catch(() => [])))).flat()
    })
    return value ?? []
  }

  /** Returns whether the write was acknowledged. */
  async #write(
    user: User,
    path: string,
    change: { kind: Write['kind']; value: Value; ifVersion?: number | undefined },
    operation: (vault: Vault) => Promise<FileInfo | undefined>,
  ): Promise<boolean> {
    const { scheduler } = this.#world
    const history = present(this.histories.get(path))
    const { kind, value, ifVersion } = change
    const step: Write = { ...change, who: user.host.name, startMs: scheduler.nowMs }
    history.push(step)
    const ending = await this.run(
      user,
      `${kind} ${path} [${value}] over ${ifVersion ?? 'any version'}`,
      async (vault) => {
        const info = await operation(vault)
        const hash = info && vault.open.log.ledger.hashAt(this.vault, info.version)
        if (hash && value) this.acknowledged.push({ path, value, entry: toHex(hash) })
        return info
      },
    )
    const endMs = scheduler.nowMs
    if ('value' in ending) Object.assign(step, { endMs, version: ending.value?.version })
    else if (ifVersion !== undefined && messageOf(ending.error).includes('was meant for version'))
      history[history.indexOf(step)] = { kind: 'conflict', who: step.who, startMs: step.startMs, endMs, ifVersion }
    return 'value' in ending
  }

  put(user: User, path: string, ifVersion?: number): Promise<boolean> {
    const blob = this.#drawBlob()
    return this.#write(user, path, { kind: 'write', value: `${blob}`, ifVersion }, (vault) =>
      vault.put(path, this.#blobs.at(blob), { ifVersion }),
    )
  }

  async useFiles(user: User): Promise<unknown> {
    const path = pick(this.#dice, paths)
    const act = pick(this.#dice, ['put', 'put', 'put', 'get', 'get', 'swap', 'swap', 'append', 'delete', 'copy', 'two'])
    if (act === 'put') return this.put(user, path)
    if (act === 'two') return Promise.all([this.put(user, path), this.useFiles(user)])
    if (act === 'delete')
      return this.#write(user, path, { kind: 'write', value: '' }, (vault) => vault.delete(path).then(() => undefined))
    if (act === 'append') {
      const blob = this.#drawBlob()
      return this.#write(user, path, { kind: 'append', value: `${blob}` }, (vault) =>
        vault.append(path, this.#blobs.at(blob)),
      )
    }
    const seen = await this.read(user, path)
    if (seen && act === 'swap') return this.put(user, path, seen.info?.version ?? 0)
    const content = seen?.info?.content
    if (!seen || !content || act !== 'copy') return
    const target = pick(this.#dice, paths)
    await this.#world.scheduler.sleep(this.#dice.wait(1 / 300))
    return this.#write(user, target, { kind: 'write', value: seen.value }, (vault) => vault.link(target, content))
  }

  /** What only the owner does. */
  keepHouse(owner: User, members: readonly User[]): Promise<unknown> {
    const dice = this.#dice
    const { id, host } = pick(dice, members)
    const role = pick(dice, ['writer', 'writer', 'reader'] as const)
    const acts: [string, (vault: Vault) => Promise<unknown>][] = [
      ['prune', (vault) => vault.prune()],
      ['prune', (vault) => vault.prune()],
      ['prune', (vault) => vault.prune()],
      ['repair', (vault) => vault.repair()],
      ['rekey', (vault) => vault.rekey()],
      [`share with ${host.name} as ${role}`, (vault) => vault.share(id, role)],
      [`unshare ${host.name}`, (vault) => vault.unshare(id)],
      [`unshare ${host.name}`, (vault) => vault.unshare(id)],
      ['reshare', (vault) => vault.reshare()],
      ['reshare to another server', (vault) => vault.reshare({ replace: [pick(dice, vault.info.keyServers)] })],
    ]
    return this.run(owner, ...pick(dice, acts))
  }
}
