import type { Command } from 'commander'
import { InvalidError } from '../../../crypto/errors.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { NotRunningError } from '../../../daemon/control.ts'
import { ownNodeFolder } from '../../../daemon/folders.ts'
import { statusIn } from '../../../daemon/status.ts'
import { certificateOf, PeerFolder } from '../../../network/authority/peer-folder.ts'
import { cancelDrain, drainProgress, orderDrain, type Remainder } from '../../../network/drain.ts'
import { sleep, systemClock } from '../../../platform/clock.ts'
import { counted } from '../../files.ts'
import { report, tell } from '../../output.ts'

const pollMs = 500
/** With no progress for so many polls, the operator is told what may be in the way. */
const pollsBeforeAdvice = 60

type Options = { dir?: string; cancel?: boolean; wait: boolean; json?: boolean }

function describe(left: Remainder[]): string[] {
  const total = (field: 'pieces' | 'codewords') => left.reduce((sum, one) => sum + (one[field] ?? 0), 0)
  return [
    `${counted(total('pieces'), 'piece')} and ${counted(total('codewords'), 'codeword')} of ${counted(left.length, 'vault')} are still to move.`,
    ...left.filter(({ stuck }) => stuck).map(({ vault, stuck }) => `  ${vault}: ${stuck}`),
  ]
}

async function waitUntilDrained(folder: PeerFolder): Promise<void> {
  let shown = ''
  for (let idlePolls = 0; ; idlePolls++) {
    const progress = await drainProgress(folder.disk, 'storage')
    if (progress?.length === 0) return
    const lines = progress ? describe(progress) : []
    if (lines.join() !== shown) {
      tell(...lines)
      shown = lines.join()
      idlePolls = 0
    }
    if (idlePolls === pollsBeforeAdvice)
      tell('Nothing is moving. Each piece needs a ready storage peer that has no other piece of its segment.')
    if (idlePolls % 10 === 0) await requireRunning(folder)
    await sleep(systemClock, pollMs)
  }
}

async function requireRunning(folder: PeerFolder): Promise<void> {
  if ((await statusIn(folder)).running) return
  throw new NotRunningError(`the drain is ordered, and waits for a daemon in ${folder.path}. Run \`strew node run\`.`)
}

async function drain(options: Options): Promise<void> {
  const folder = new PeerFolder(ownNodeFolder(options.dir))
  const { name, roles } = certificateOf(folder.enrolment())
  if (!roles.includes('storage')) {
    throw new InvalidError(
      `${name} is no storage peer. Owners replace a key server with \`strew vault reshare\`, and an auditor with \`strew audit delegate\`.`,
    )
  }
  const { disk } = folder
  const conclude = (state: 'serving' | 'draining' | 'drained', line: string) =>
    report(options, { name, state }, () => [line])
  if (options.cancel) {
    await cancelDrain(disk)
    return conclude('serving', `${name} takes pieces again.`)
  }
  await orderDrain(disk, systemRandom)
  if (!options.wait) return conclude('draining', `${name} takes no new pieces, and its own are being moved.`)
  await waitUntilDrained(folder)
  const others = roles.length > 1 ? ' Its other roles are not drained.' : ' It can be stopped for good.'
  conclude('drained', `No vault counts on ${name} for a piece any more.${others}`)
}

export function registerDrain(command: Command): void {
  command
    .option('--no-wait', 'give the order, and return at once')
    .option('--cancel', 'take pieces again')
    .option('--json', 'print JSON')
    .action(drain)
}
