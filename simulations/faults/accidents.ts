import { present } from '../../crypto/errors.ts'
import { sample } from '../../crypto/random.ts'
import { majorityOf } from '../../protocol/log/state.ts'
import type { Dice } from '../experiments/dice.ts'
import type { VirtualDisk } from './disk.ts'
import type { Host } from './host.ts'
import { filledColumns, rotCell } from './rot.ts'
import { type AccidentKind, pick, type Scenario } from './scenario.ts'
import type { World } from './world.ts'

const monthMs = 30 * 86_400_000
/** To restore a machine takes longer than any message is on its way. */
const restoreMs = 15_000

/** What the accidents need of the weather that they are part of. */
export interface Stage {
  later(meanMs: number, action: () => void, leastMs?: number): void
  restart(host: Host): void
  /** The peers that may lose what they hold, without more being lost than the vault is made to survive. */
  frail: readonly Host[]
  /** Those that the vault starts with. */
  keyServers: readonly Host[]
}

/** What happens to machines in people's hands: backups come back, rows rot, disks fill and clocks are months off. */
export class Accidents {
  readonly #world: World
  readonly #scenario: Scenario
  readonly #stage: Stage
  readonly #dice: Dice
  readonly #backups = new Map<Host, VirtualDisk>()
  readonly #leapt = new Set<Host>()

  constructor(world: World, scenario: Scenario, stage: Stage) {
    this.#world = world
    this.#scenario = scenario
    this.#stage = stage
    this.#dice = world.dice('accidents')
    if (!scenario.faults.includes('restore')) return
    for (const host of this.#restorable()) this.#backUp(host)
    const frail = stage.keyServers.find((host) => stage.frail.includes(host))
    if (frail && this.#dice.chance(0.6)) this.#forgetVotes(frail)
  }

  /** Chance seldom brings this about: a key server votes in a bare majority, is restored, and meets only the rest. */
  #forgetVotes(server: Host): void {
    const { keyServers, later } = this.#stage
    const others = keyServers.filter((host) => host !== server)
    const away = others.splice(majorityOf(keyServers) - 1)
    const writingMs = 3000 + this.#scenario.thinkMs
    this.#world.note(`${away.map(({ name }) => name).join(' ')} go away, and ${server.name} is to forget its votes`)
    for (const host of away) this.#whileOff(host, writingMs + restoreMs, () => {})
    const swap = () => {
      this.#restore(server)
      for (const host of others) this.#whileOff(host, 3 * restoreMs, () => {})
    }
    later(1, swap, writingMs)
  }

  strike(accident: AccidentKind): void {
    const world = this.#world
    const dice = this.#dice
    const keyServers = world.withRole('keyserver')
    const someKeyServers = () => sample(dice.random, keyServers, 1 + dice.below(keyServers.length))
    if (accident === 'restore') {
      const { rollback } = this.#scenario
      const hosts = rollback && dice.chance(0.7) ? someKeyServers() : [pick(dice, this.#restorable())]
      const isBackup = dice.chance(0.25)
      for (const host of hosts) isBackup ? this.#backUp(host) : this.#restore(host)
    } else if (accident === 'rotten row') this.#rot(pick(dice, [...world.hosts.values()]))
    else if (accident === 'full key servers') for (const host of someKeyServers()) this.fill(host)
    else {
      const device = pick(dice, world.withRole('client'))
      const hosts = dice.chance(0.4) ? [device, ...someKeyServers()] : [pick(dice, [...world.hosts.values()])]
      this.#leap(hosts, pick(dice, [-3, 1, 1, 6]) * monthMs)
    }
  }

  fill(host: Host): void {
    this.#world.note(`${host.name}'s disk fills`)
    host.disk.full = true
    this.#stage.later(10_000, () => {
      host.disk.full = false
    })
  }

  #restorable(): Host[] {
    const { frail } = this.#stage
    const roles = ['client', 'auditor', ...(this.#scenario.rollback ? ['keyserver'] : [])]
    return [...this.#world.hosts.values()].filter((host) => roles.includes(host.role) || frail.includes(host))
  }

  /** Cuts a host's power, changes its disk, and starts it again. */
  #whileOff(host: Host, leastMs: number, change: () => void): void {
    if (!host.life.alive) return
    host.disk.writeBack()
    this.#world.crash(host)
    change()
    this.#stage.later(200, () => this.#stage.restart(host), leastMs)
  }

  /** A copy from a running key server passes for current, which only a rollback's checks allow for. */
  #backUp(host: Host): void {
    const copy = () => this.#backups.set(host, host.disk.copy())
    this.#world.note(`${host.name} is backed up`)
    if (host.role === 'keyserver' && !(this.#scenario.rollback && this.#dice.chance(0.5))) this.#whileOff(host, 0, copy)
    else copy()
  }

  #restore(host: Host): void {
    const backup = this.#backups.get(host)
    if (!backup) return
    this.#whileOff(host, restoreMs, () => {
      this.#world.note(`${host.name} is restored from its backup`)
      this.#world.count(`restored: ${host.role}`)
      host.faulty ||= host.role === 'storage'
      host.disk.restore(backup)
    })
  }

  #rot(host: Host): void {
    const dice = this.#dice
    // The other rows are caches. With these, a key server loses its share or its vote.
    const spared = this.#stage.frail.includes(host) ? [] : ['shares', 'slots', 'folder_age']
    this.#whileOff(host, 0, () => {
      const files = host.disk.databases()
      if (files.length === 0) return
      const file = pick(dice, files)
      host.disk.alter(file, (database) => {
        const columns = filledColumns(database).filter(([table]) => !spared.includes(table))
        if (columns.length === 0) return
        const column = pick(dice, columns)
        if (!rotCell(database, dice, column)) return
        this.#world.note(`a bit flips in ${column.join('.')} of ${host.name}'s ${file}`)
        this.#world.count(`rotten: ${present(file.split('/').at(-1)).replace(/-[0-9a-f]+\./, '.')}`)
        host.faulty ||= column.join('.') === 'shares.share'
      })
    })
  }

  #leap(hosts: readonly Host[], byMs: number): void {
    this.#world.note(`the clocks of ${hosts.map(({ name }) => name).join(' ')} leap by ${byMs / monthMs} months`)
    for (const host of hosts) {
      host.skewMs = byMs
      this.#leapt.add(host)
    }
    this.#stage.later(10_000, () => this.setClocksRight(hosts))
  }

  setClocksRight(hosts: Iterable<Host> = this.#leapt): void {
    for (const host of hosts) if (this.#leapt.delete(host)) host.skewMs = 0
  }
}
