import type { Command } from 'commander'
import { ConflictError } from '../../../crypto/errors.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { NotRunningError } from '../../../daemon/control.ts'
import { ownNodeFolder } from '../../../daemon/folders.ts'
import { statusIn } from '../../../daemon/status.ts'
import { certificateOf, PeerFolder } from '../../../network/authority/peer-folder.ts'
import { cancelDrain, drainProgress, isDraining, orderDrain, type Remainder } from '../../../network/drain.ts'
import type { Role } from '../../../network/transport.ts'
import { sleep, systemClock } from '../../../platform/clock.ts'
import { counted } from '../../files.ts'
import { report, tell } from '../../output.ts'

const pollMs = 500
const pollsPerLookAtDaemon = 10
/** With no change for so many polls, the operator is told what may be in the way. */
const pollsBeforeAdvice = 120
const maxShownVaults = 20

const nouns = { pieces: 'piece', codewords: 'codeword', shares: 'key share', escrows: 'escrow', audits: 'audit' }
const kinds = Object.keys(nouns) as (keyof typeof nouns)[]

type Options = { dir?: string; cancel?: boolean; wait: boolean; json?: boolean }

interface Progress {
  left: Remainder[]
  /** The roles that have not answered the current order. */
  silent: Role[]
}

/** The roles are read each time, since the peer may be given another meanwhile. */
async function progressIn(folder: PeerFolder): Promise<Progress> {
  const progress: Progress = { left: [], silent: [] }
  for (const role of certificateOf(folder.enrolment()).roles) {
    const left = await drainProgress(folder.disk, role)
    if (left) progress.left = progress.left.concat(left)
    else progress.silent.push(role)
  }
  return progress
}

function describe(left: readonly Remainder[]): string[] {
  const totals = kinds.flatMap((kind) => {
    const total = left.reduce((sum, one) => sum + (one[kind] ?? 0), 0)
    return total > 0 ? counted(total, nouns[kind]) : []
  })
  const vaults = new Set(left.flatMap(({ vault }) => vault ?? [])).size
  const stuck = [
    ...new Set(left.flatMap(({ vault, stuck }) => (stuck ? `  ${vault ? `${vault}: ` : ''}${stuck}` : []))),
  ]
  return [
    `Still to move: ${totals.join(', ') || 'what is kept'}${vaults > 0 ? ` of ${counted(vaults, 'vault')}` : ''}.`,
    ...stuck.slice(0, maxShownVaults),
    ...(stuck.length > maxShownVaults ? [`  and ${stuck.length - maxShownVaults} more`] : []),
  ]
}

function adviceOn({ silent }: Progress): string {
  const cause =
    silent.length > 0
      ? `The daemon has not reported on its role ${silent.join(' or ')}. Its log says why, and its disk may be full.`
      : 'Nothing has moved for a minute. `strew authority status` shows whether the other peers are up and have room.'
  return `${cause} Keep this machine on. The drain goes on if you stop this command.`
}

async function requireDraining(folder: PeerFolder, asksDaemon: boolean): Promise<void> {
  if (!(await isDraining(folder.disk))) throw new ConflictError('the drain was cancelled, so keep this machine on')
  if (!asksDaemon || (await statusIn(folder)).running) return
  throw new NotRunningError(`the drain is ordered, and waits for a daemon in ${folder.path}. Run \`strew node run\`.`)
}

async function waitUntilDrained(folder: PeerFolder): Promise<void> {
  let shown = ''
  // A role that finished long before the others may have hung since. So if there was a wait, all are asked once more.
  let hadToWait = false
  for (let idlePolls = 0; ; idlePolls++) {
    await requireDraining(folder, idlePolls % pollsPerLookAtDaemon === 0)
    const progress = await progressIn(folder)
    if (progress.left.length > 0) {
      hadToWait = true
      const lines = describe(progress.left)
      if (lines.join() !== shown) {
        tell(...lines)
        shown = lines.join()
        idlePolls = 0
      }
    } else if (progress.silent.length === 0) {
      if (!hadToWait) return
      hadToWait = false
      await orderDrain(folder.disk, systemRandom)
    }
    if (idlePolls === pollsBeforeAdvice) {
      tell(adviceOn(progress))
      hadToWait = true
    }
    await sleep(systemClock, pollMs)
  }
}

async function drain(options: Options): Promise<void> {
  const folder = new PeerFolder(ownNodeFolder(options.dir))
  const { name } = certificateOf(folder.enrolment())
  const conclude = (state: 'serving' | 'draining' | 'drained', ...lines: string[]) =>
    report(options, { name, state }, () => lines)
  if (options.cancel) {
    await cancelDrain(folder.disk)
    return conclude('serving', `${name} takes new work again. What has moved stays where it is.`)
  }
  await orderDrain(folder.disk, systemRandom)
  if (!options.wait) {
    const next = 'Keep it on until `strew node drain` says that it may be switched off.'
    return conclude('draining', `${name} takes nothing new, and hands over what it has. ${next}`)
  }
  await waitUntilDrained(folder)
  conclude(
    'drained',
    `No vault counts on ${name} any more. It may be switched off.`,
    `If that is for good, run \`strew authority revoke ${name}\` on the authority.`,
  )
}

export function registerDrain(command: Command): void {
  command
    .option('--no-wait', 'give the order, and return at once')
    .option('--cancel', 'take new work again')
    .option('--json', 'print JSON')
    .action(drain)
}
