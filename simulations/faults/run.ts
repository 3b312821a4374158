import { messageOf, present } from '../../crypto/errors.ts'
import { orderDrain } from '../../network/drain.ts'
import { checkForks, checkRecovery } from './aftermath.ts'
import { checkStatus } from './candour.ts'
import { checkMend } from './mending.ts'
import { Rogue } from './rogue.ts'
import { drawScenario, type Scenario } from './scenario.ts'
import { checkAccusation, traceOf, User } from './users.ts'
import { Weather } from './weather.ts'
import { valueIn } from './wire.ts'
import { Witness } from './witness.ts'
import { paths, Workload } from './workload.ts'
import { type Violation, World } from './world.ts'

/** The faults stop by then even if users are still at work. */
const longestStormMs = 90_000
/** For the calls that were late or lost to end. */
const settleMs = 13_000
/** A run needs a few thousand. */
const maxCalls = 100_000

export interface SeedResult {
  seed: string
  scenario: Scenario
  violation: Violation | undefined
  /** A hash of every fault, operation and entry, with its time. */
  fingerprint: string
  virtualMs: number
  counts: Record<string, number>
}

function watch(world: World, witness: Witness, tracing: boolean): void {
  world.wire.onAnswer = (call, answer) => {
    const { from, to, method } = call
    world.count('calls')
    world.count(method)
    if (tracing) {
      const { reply, error } = valueIn<Record<string, Record<string, unknown> | undefined>>(answer.head)
      world.trace(`  ${from.name} > ${to.name} ${method} ${error?.message ?? reply?.status ?? reply?.seq ?? ''}`)
    }
    witness.see(call, answer)
    if ((world.counts.calls ?? 0) > maxCalls) world.fail('not quiet', `the hosts made over ${maxCalls} calls`)
  }
  world.onJournal = ({ name }, event, { reason, peer }) => {
    if (event === 'a key server dealt wrongly')
      checkAccusation(world, name, present(world.withRole('keyserver').find((host) => host.name === peer)).id, event)
    const accused = event === 'a holder failed an audit' && world.withRole('storage').find((host) => host.name === peer)
    if (accused) checkAccusation(world, name, accused.id, `${reason}`)
    if ((event === 'request failed' && !/disk is full|ENOSPC/.test(`${reason}`)) || /^bug: /.test(`${reason}`))
      world.fail('unforeseen error', `${name} logs ${event}: ${reason}`)
  }
}

async function play(world: World, scenario: Scenario, tracing: boolean): Promise<void> {
  const { k, n, t, m, faulty, keepMs, thinkMs, operationsEach, format } = scenario
  const dice = world.dice('users')
  for (const [role, count] of [
    ['storage', n + faulty],
    ['keyserver', m + 1],
    ['auditor', 1],
  ] as const) {
    for (let i = 0; i < count; i++)
      world.addPeer(role, scenario.evens && role === 'storage' ? (2 + dice.below(4)) * 2 ** 20 : undefined)
  }
  if (scenario.evens) world.timings.repairGraceMs = 8000
  if (scenario.cheatingKeyServer) world.outsider = world.addPeer('keyserver')
  const witness = new Witness(world, scenario)
  watch(world, witness, tracing)
  const ownerKey = world.newKey()
  const owner = new User(world, 'ann', ownerKey)
  const laptop = new User(world, 'ann-laptop', ownerKey)
  const writer = new User(world, 'bob', world.newKey())
  const guest = new User(world, 'eve', world.newKey())
  for (const host of world.hosts.values()) await host.boot()
  if (world.outsider) await orderDrain(world.surroundingsOf(world.outsider).disk, dice.random)

  const heal = scenario.heals ? 'any' : 'off'
  const vault = await owner.client.createVault('vault', { code: { k, n }, threshold: { t, m }, keepMs, format, heal })
  for (const { id } of [writer, guest]) await vault.share(id, 'writer')
  const workload = new Workload(world, vault.info.id)
  await workload.put(writer, present(paths[0]))

  if (scenario.startsClosed) await vault.unshare(writer.id).then(() => vault.share(writer.id, 'writer'))

  // A device needs the epoch's key to write on the side where key servers reach no storage peer.
  if (scenario.longFork) for (const device of [owner, laptop, guest]) await workload.read(device, present(paths[0]))

  const keyServers = vault.info.keyServers.map((id) => present(world.hosts.get(id)))
  const peers = [...world.hosts.values()].filter(({ role }) => role !== 'client')
  const backups = new Map(peers.map((host) => [host, host.disk.copy()]))
  const weather = new Weather(world, scenario, keyServers, witness)
  // A log that goes back can name what its holders have rightly freed.
  if (scenario.rollback) for (const host of world.withRole('storage')) host.faulty = true
  const rogue = new Rogue(guest, witness, world.dice('rogue'))
  if (scenario.rogue && scenario.startsClosed && dice.chance(0.7)) await rogue.act()
  const keepHouse = (device: User) => workload.keepHouse(device, [writer, guest])
  const routines = [
    () => (dice.chance(0.8) ? keepHouse(owner) : workload.useFiles(owner)),
    () => (dice.chance(scenario.longFork ? 0.5 : 0.15) ? keepHouse(laptop) : workload.useFiles(laptop)),
    () => workload.useFiles(writer),
    () => (scenario.rogue ? rogue.act() : workload.useFiles(guest)),
  ]
  const working = Promise.all(
    routines.map(async (next) => {
      for (let done = 0; done < operationsEach; done++) {
        await world.scheduler.sleep(dice.wait(1 / thinkMs))
        await next()
      }
    }),
  )
  await Promise.race([working, world.scheduler.sleep(longestStormMs)])
  weather.clear()
  await working

  const newcomer = new User(world, 'ann-new', ownerKey)
  const aftermath = { world, witness, workload, owner, users: [owner, laptop, writer], newcomer, lost: weather.lost }
  await world.scheduler.sleep(settleMs)
  const { lyingKeyServer, rollback } = scenario
  if (lyingKeyServer) await checkForks(aftermath)
  if (lyingKeyServer || rollback) witness.forgetFreed()
  if (rollback || (lyingKeyServer && !scenario.rogue)) await checkMend(aftermath, rollback)
  if (!lyingKeyServer && !rollback) await checkRecovery(aftermath, scenario)
  for (const host of world.hosts.values()) if (!host.faulty) witness.headOf(host)
  if (!lyingKeyServer && !rollback) await checkStatus(aftermath, backups)
}

/** Runs one seed, and one at a time. `trace` gets a line for each fault, operation, entry and call. */
export async function runSeed(seed: string, trace?: (line: string) => void): Promise<SeedResult> {
  const world = new World(seed, trace)
  const scenario = drawScenario(world.dice('scenario'))
  const unforeseen = (error: unknown) => world.fail('unforeseen error', trace ? traceOf(error) : messageOf(error))
  const { stackTraceLimit } = Error
  // Faults make errors by the thousand, and their stacks would take a large part of the run's time.
  if (!trace) Error.stackTraceLimit = 0
  process.on('unhandledRejection', unforeseen)
  try {
    let over = false
    void play(world, scenario, trace !== undefined)
      .catch(unforeseen)
      .finally(() => {
        over = true
      })
    await world.scheduler.run(() => over || world.violation !== undefined)
  } finally {
    process.off('unhandledRejection', unforeseen)
    Error.stackTraceLimit = stackTraceLimit
    world.close()
  }
  const { violation, fingerprint, counts } = world
  return { seed, scenario, violation, fingerprint, virtualMs: Math.round(world.scheduler.nowMs), counts }
}
