import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { Command } from 'commander'
import { InvalidError, systemCodeOf } from '../../../crypto/errors.ts'
import { decodeRecord } from '../../../crypto/record.ts'
import { NotRunningError } from '../../../daemon/control.ts'
import { ownNodeFolder } from '../../../daemon/folders.ts'
import { statusIn } from '../../../daemon/status.ts'
import { certificateOf, PeerFolder } from '../../../network/authority/peer-folder.ts'
import {
  type DrainProgress,
  drainFolder,
  drainOrderFile,
  drainProgressFile,
  drainProgressSchema,
} from '../../../node/storage/drain.ts'
import { sleep, systemClock } from '../../../platform/clock.ts'
import { replaceFile } from '../../../platform/disk.ts'
import { counted } from '../../files.ts'
import { report, tell } from '../../output.ts'

const pollMs = 500
/** With no progress for so many polls, the operator is told what may be in the way. */
const pollsBeforeAdvice = 60

type Options = { dir?: string; cancel?: boolean; wait: boolean; json?: boolean }

async function progressIn({ path }: PeerFolder): Promise<DrainProgress | undefined> {
  const bytes = await readFile(join(path, drainFolder, drainProgressFile)).catch((error: unknown) => {
    if (systemCodeOf(error) !== 'ENOENT') throw error
  })
  return bytes ? decodeRecord(drainProgressSchema, bytes, "the daemon's report") : undefined
}

function describe({ left }: DrainProgress): string[] {
  const total = (field: 'pieces' | 'codewords') => left.reduce((sum, one) => sum + one[field], 0)
  return [
    `${counted(total('pieces'), 'piece')} and ${counted(total('codewords'), 'codeword')} of ${counted(left.length, 'vault')} are still to move.`,
    ...left
      .filter(({ hasAuditor }) => !hasAuditor)
      .map(({ vault }) => `  ${vault} has no auditor: its owner must run \`strew repair\`.`),
  ]
}

async function waitUntilDrained(folder: PeerFolder): Promise<void> {
  let shown = ''
  for (let idlePolls = 0; ; idlePolls++) {
    const progress = await progressIn(folder)
    if (progress?.left.length === 0) return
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
  // An earlier report may be of an earlier drain.
  await disk.remove(`${drainFolder}/${drainProgressFile}`)
  if (options.cancel) {
    await disk.remove(`${drainFolder}/${drainOrderFile}`)
    return conclude('serving', `${name} takes pieces again.`)
  }
  await replaceFile(disk, `${drainFolder}/${drainOrderFile}`, new Uint8Array(0))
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
