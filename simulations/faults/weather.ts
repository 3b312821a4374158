import { present } from '../../crypto/errors.ts'
import { sample } from '../../crypto/random.ts'
import type { Dice } from '../experiments/dice.ts'
import { Accidents } from './accidents.ts'
import { Cheat } from './cheat.ts'
import { cutHealingShort } from './healing.ts'
import type { Host } from './host.ts'
import { lieAsKeyServer, lieAsStoragePeer } from './liars.ts'
import { type FaultKind, pick, type Scenario } from './scenario.ts'
import type { Life } from './scheduler.ts'
import { calm, type Wire } from './wire.ts'
import type { Witness } from './witness.ts'
import type { World } from './world.ts'

/** Two clocks differ by twice this at most, which leaves an entry a minute to arrive within the log's 5 minutes. */
const maxSkewMs = 120_000

/** Injects one scenario's faults from when it is made until `clear`. */
export class Weather {
  /** Hosts that never come back. */
  readonly lost = new Set<Host>()
  readonly #world: World
  readonly #scenario: Scenario
  readonly #dice: Dice
  readonly #life: Life = { alive: true }
  readonly #faultyStorage: Host[]
  /**
   * One key server at most loses anything, and none beside a dishonest one or a dishonest writer: only all the others
   * together can settle a slot in which a writer sent each of them another entry.
   */
  readonly #frail: Host[]
  readonly #accidents: Accidents
  readonly #stopCutting: (() => void) | undefined

  constructor(world: World, scenario: Scenario, keyServers: readonly Host[], witness: Witness) {
    this.#world = world
    this.#scenario = scenario
    const dice = world.dice('weather')
    this.#dice = dice
    world.wire.noise = scenario.noise
    this.#faultyStorage = sample(dice.random, world.withRole('storage'), scenario.faulty)
    for (const host of this.#faultyStorage) {
      host.faulty = scenario.lyingStorage || scenario.faults.includes('rot')
      if (scenario.lyingStorage) host.lie = lieAsStoragePeer(world, host)
    }
    if (scenario.lyingKeyServer) this.#split(sample(dice.random, keyServers, keyServers.length))
    const isSpared = scenario.lyingKeyServer || scenario.rogue || scenario.rollback || scenario.cheatingKeyServer
    this.#frail = [...this.#faultyStorage, ...(isSpared ? [] : [pick(dice, keyServers)])]
    this.#accidents = new Accidents(world, scenario, {
      later: (meanMs, action, leastMs) => this.#later(meanMs, action, leastMs),
      restart: (host) => this.#restart(host),
      frail: this.#frail,
      keyServers,
    })
    world.timings.sharesEveryMs = scenario.sharesEveryMs
    if (scenario.cutsHealing)
      this.#stopCutting = cutHealingShort(world, (host) => this.#life.alive && this.#crash(host))
    if (world.outsider) this.#cheat(new Cheat(world, witness, pick(dice, keyServers), world.outsider))
    const { faults } = scenario
    const everyMs = Math.min(scenario.faultEveryMs, 1000 + 4 * scenario.thinkMs)
    const strike = () => {
      this.#strike(pick(dice, faults))
      this.#later(everyMs, strike)
    }
    if (faults.length > 0) this.#later(everyMs / 2, strike)
  }

  #cheat(cheat: Cheat): void {
    this.#later(1000 + this.#scenario.thinkMs, () => {
      void cheat.act()
      this.#cheat(cheat)
    })
  }

  #later(meanMs: number, action: () => void, leastMs = 0): void {
    this.#world.scheduler.after(leastMs + this.#dice.wait(1 / meanMs), this.#life, action)
  }

  /** A key server becomes two that share a key, and tell each side its own story (Bano et al., "Twins"). */
  #split([first, ...honest]: readonly Host[]): void {
    const server = present(first)
    this.#world.count('lying key servers')
    server.faulty = true
    server.lie = lieAsKeyServer(this.#world)
    server.twin = { ...server, name: `${server.name}'`, disk: server.disk.copy(), side: 1 }
    void server.twin.boot()
    for (const hosts of [honest, this.#world.withRole('client')])
      for (const [i, host] of hosts.entries()) host.side = i % 2
    this.#partition('key servers', this.#scenario.longFork ? Number.POSITIVE_INFINITY : 30_000)
  }

  #partition(kind: Wire['partition'], meanMs: number): void {
    const { wire, hosts } = this.#world
    const apart = [...hosts.values()].filter(({ side }) => side === 1).map(({ name }) => name)
    this.#world.note(`a partition (${kind}) sets apart ${apart.join(' ')}`)
    wire.partition = kind
    for (const host of hosts.values()) host.wasAway = true
    if (meanMs === Number.POSITIVE_INFINITY) return
    this.#later(meanMs, () => {
      this.#world.note('the partition heals')
      wire.partition = 'none'
    })
  }

  #crash(host: Host): void {
    if (!host.life.alive) return
    this.#world.note(`${host.name} loses power`)
    if (this.#dice.chance(0.5) && host.role === 'client') host.disk.writeBack()
    this.#world.crash(host)
    this.#later(pick(this.#dice, [100, 2000, 2000, 40_000]), () => this.#restart(host))
  }

  #restart(host: Host): void {
    if (host.life.alive || this.lost.has(host)) return
    this.#world.note(`${host.name} starts`)
    void host.boot()
  }

  #strike(fault: FaultKind): void {
    const world = this.#world
    const dice = this.#dice
    const hosts = [...world.hosts.values()]
    const host = pick(dice, hosts)
    world.count(`fault: ${fault}`)
    if (fault === 'crash') this.#crash(host)
    else if (fault === 'blackout') {
      if (dice.chance(0.3)) for (const each of hosts.filter(({ role }) => role === host.role)) this.#crash(each)
      else this.#crash(pick(dice, world.withRole('keyserver')))
    } else if (fault === 'partition') {
      const share = pick(dice, [0.15, 0.4])
      for (const each of hosts) each.side = Number(!each.twin && dice.chance(share))
      this.#partition(pick(dice, ['all', 'key servers']), this.#scenario.faultEveryMs)
    } else if (fault === 'full disk') {
      if (host.role !== 'client') this.#accidents.fill(host)
    } else if (fault === 'clock jump') {
      host.skewMs = Math.round(maxSkewMs * (2 * dice.uniform() - 1))
      world.note(`${host.name}'s clock is off by ${host.skewMs} ms`)
    } else if (fault === 'rot') this.#rot(pick(dice, this.#faultyStorage))
    else if (fault === 'loss') this.#lose(pick(dice, this.#frail))
    else this.#accidents.strike(fault)
  }

  #rot({ disk, name }: Host): void {
    const files = disk.paths('pieces').filter((path) => disk.isIntact(path))
    for (const path of sample(this.#dice.random, files, 2)) {
      this.#world.note(`${name}'s ${path.slice(-34)} rots`)
      if (this.#dice.chance(0.7)) disk.rot(path, this.#dice)
      else disk.lose(path)
    }
  }

  #lose(host: Host): void {
    if (this.lost.has(host)) return
    this.#world.note(`${host.name} is lost for good`)
    this.lost.add(host)
    if (host.life.alive) this.#world.crash(host)
  }

  /** Ends the faults. What they destroyed stays destroyed, and clocks stay some minutes off. */
  clear(): void {
    const { wire, hosts } = this.#world
    this.#world.note('the faults stop')
    this.#life.alive = false
    this.#stopCutting?.()
    this.#world.timings.sharesEveryMs = undefined
    this.#accidents.setClocksRight()
    wire.noise = calm
    wire.partition = 'none'
    for (const host of hosts.values()) {
      if (host.twin) this.#world.crash(host.twin)
      Object.assign(host, { side: 0, lie: undefined, twin: undefined })
      host.disk.full = false
      this.#restart(host)
    }
  }
}
