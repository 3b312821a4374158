import { messageOf, present } from '../../crypto/errors.ts'
import { pathOf } from '../../node/storage/piece-file.ts'
import { isAhead } from '../../protocol/log/state.ts'
import { checkAttrition, checkHealed } from './healing.ts'
import { isLinearizable } from './history.ts'
import type { Host } from './host.ts'
import type { Scenario } from './scenario.ts'
import type { User } from './users.ts'
import { leadsTo, placementsIn, type Witness } from './witness.ts'
import { paths, type Workload } from './workload.ts'
import { timings, type World } from './world.ts'

const maxRepairRounds = 15
const lookEveryMs = 3000

export interface Aftermath {
  world: World
  witness: Witness
  workload: Workload
  owner: User
  users: readonly User[]
  /** A device of the owner's that has never been on the network. */
  newcomer: User
  lost: ReadonlySet<Host>
}

function checkHistories({ world, workload }: Aftermath, check: 'lost write' | 'not linearizable'): void {
  for (const [path, steps] of workload.histories) {
    if (!isLinearizable(steps)) world.fail(check, `no order explains ${path}: ${JSON.stringify(steps)}`)
  }
}

/** What keeps the vault from full redundancy, by the disks themselves. */
function shortcoming({ world, witness, lost }: Aftermath): string | undefined {
  const { state } = witness.tip
  for (const segment of placementsIn(witness.tip).filter(({ status }) => status !== 'pending')) {
    const sound = segment.holders.filter(({ peer, point }) => {
      const host = present(world.hosts.get(peer))
      return !lost.has(host) && host.disk.isIntact(pathOf({ vault: state.id, segment, point }))
    })
    if (sound.length < state.settings.n) return `segment ${segment.id} has ${sound.length} sound pieces`
  }
  for (const { capsule, holders } of state.epochs) {
    const left = holders.filter((peer) => !lost.has(present(world.hosts.get(peer))))
    if (left.length < state.settings.n) return `epoch ${capsule.epoch} has ${left.length} codewords`
  }
  return undefined
}

/** The methods that change what a peer keeps. */
const work = [
  'log.prepare',
  'log.accept',
  'pieces.write',
  'pieces.relay',
  'combiner.combine',
  'combiner.mend',
  'codewords.keep',
]

async function checkRepair(aftermath: Aftermath): Promise<void> {
  const { world } = aftermath
  const workDone = () => work.reduce((sum, method) => sum + (world.counts[method] ?? 0), 0)
  const { scheduler } = world
  const endMs = scheduler.nowMs + maxRepairRounds * timings.auditEveryMs
  for (let quietSinceMs = scheduler.nowMs; scheduler.nowMs < endMs; ) {
    const before = workDone()
    await scheduler.sleep(lookEveryMs)
    if (workDone() !== before || shortcoming(aftermath)) quietSinceMs = scheduler.nowMs
    else if (scheduler.nowMs - quietSinceMs > timings.auditEveryMs) return
  }
  const left = shortcoming(aftermath)
  if (left) world.fail('no recovery', `${left} after ${maxRepairRounds} rounds of audits`)
  else world.fail('not quiet', `peers still write after ${maxRepairRounds} rounds of audits`)
}

/** Each writer starts afresh, as a command does, and writes at once with the index that it was left with. */
async function checkWriters({ world, witness, workload, owner, users }: Aftermath): Promise<void> {
  // Only the owner can end an epoch that a dishonest writer broke, so the owner goes first.
  for (const user of [owner, ...users.filter((other) => other !== owner)]) {
    if (!['owner', 'writer'].includes(witness.tip.roles.get(user.id) ?? '')) continue
    user.host.disk.writeBack()
    world.crash(user.host)
    await user.host.boot()
    if (!(await workload.put(user, present(paths[1])))) world.fail('no recovery', `${user.host.name} cannot write`)
  }
}

/** With honest key servers, all must be well again once the faults have stopped. A new device reads even from full ones. */
export async function checkRecovery(aftermath: Aftermath, { heals, losses, faults }: Scenario): Promise<void> {
  const { world, workload, owner, newcomer } = aftermath
  checkHistories(aftermath, 'not linearizable')
  if (heals) await checkHealed(aftermath)
  await checkWriters(aftermath)
  await checkAttrition(aftermath, losses)
  const { error } = await workload.run(owner, 'tidy up', async (vault) => {
    // While the log is dated ahead, a reshare would cut short the time for which an earlier one keeps the old key.
    const { state } = vault.open.log
    const needsCode = state.retained.length > 0 && isAhead(state, owner.client.session.clock.now())
    if (!heals && (await vault.status()).checks.shares !== 'healthy')
      await vault.reshare(needsCode ? { recoveryCode: owner.recoveryCode } : {})
    await vault.prune()
  })
  if (error) world.fail('no recovery', `the owner cannot reshare and prune: ${messageOf(error)}`)
  await checkRepair(aftermath)

  const fill = (full: boolean) => {
    for (const { disk } of world.withRole('keyserver')) disk.full = full
  }
  fill(faults.includes('full key servers'))
  await newcomer.host.boot()
  for (const path of paths) {
    if (!(await workload.read(newcomer, path))) world.fail('lost write', `a new device cannot read ${path}`)
  }
  fill(false)
  checkHistories(aftermath, 'lost write')
  if (!(await workload.put(newcomer, present(paths[0])))) world.fail('no recovery', 'a new device cannot write')
}

/** A lying key server can hide writes and fork the log. Members whom a fork parts must hear of it. */
export async function checkForks({ world, witness, workload, users }: Aftermath): Promise<void> {
  const readers: User[] = []
  for (const user of users) {
    const reads = []
    for (const path of paths) {
      // A read returns on a majority's word. A proof that comes later is reported by the read after it has come.
      await world.scheduler.sleep(lookEveryMs)
      reads.push(await workload.read(user, path))
    }
    if (reads.at(-1) && !user.toldOfFork) readers.push(user)
    if (user.toldOfFork) world.count('forks reported')
  }
  for (const { host } of readers) {
    const own = present(witness.headOf(host))
    for (const server of own.state.committee.servers.map((id) => present(world.hosts.get(id)))) {
      const other = witness.headOf(server)
      if (other && !server.faulty && !leadsTo(own, other) && !leadsTo(other, own))
        world.fail('fork not reported', `${host.name} reads on in peace, while ${server.name} holds another branch`)
    }
  }
}
