import type { Command } from 'commander'
import type { Client, History, HistoryEntry } from '../../owner-client/index.ts'
import { formatSize } from '../../platform/quantities.ts'
import { parseVault } from '../arguments.ts'
import { counted, formatTime } from '../files.ts'
import { report, table } from '../output.ts'
import { currentOrRemoved, withClient } from '../with-client.ts'

/** Of an entry's files, and of its segments. `--json` has them all. */
const maxLines = 10

const abridged = (lines: string[]) =>
  lines.length > maxLines ? [...lines.slice(0, maxLines), `and ${lines.length - maxLines} more`] : lines

function describeEntry(
  client: Client,
  { seq, timeMs, user, device, actions, files, receipts, signedBy }: HistoryEntry,
): string[] {
  const bySegment = [...Map.groupBy(receipts, ({ segment }) => segment)]
  const details = [
    ...actions,
    ...abridged(
      files.map(({ path, size, deleted }) => (deleted ? `delete ${path}` : `write ${path} (${formatSize(size)})`)),
    ),
    ...abridged(
      bySegment.map(([id, held]) => `receipts for ${id}: ${held.map(({ peer }) => client.nameOf(peer)).join(' ')}`),
    ),
    ...(signedBy.length > 0 ? [`decided by ${signedBy.map((peer) => client.nameOf(peer)).join(' ')}`] : []),
  ]
  return [`${seq}  ${formatTime(timeMs)}  ${user ?? client.nameOf(device)}`, ...details.map((line) => `    ${line}`)]
}

function describe(client: Client, { entries, accesses }: History): string[] {
  const rows = accesses.map(({ timeMs, server, user, device, epoch }) => [
    `    ${formatTime(timeMs)}`,
    client.nameOf(server),
    `epoch ${epoch}`,
    user,
    device,
  ])
  return [
    ...entries.flatMap((entry) => describeEntry(client, entry)),
    '',
    rows.length > 0
      ? 'Decryption shares, as the key servers signed for them:'
      : 'No key server has given a decryption share.',
    ...table(rows),
    '',
    `Verified from the first entry: ${counted(entries.length, 'signed change')}, each with its receipts and its key servers' votes.`,
  ]
}

export function register(program: Command): void {
  program
    .command('log')
    .description("verify and show a vault's history, and who obtained decryption shares")
    .argument('<vault>', '', parseVault)
    .option('--json', 'print JSON')
    .action((name: string, options: { json?: boolean }) =>
      withClient(async (client, signal) => {
        const vault = await currentOrRemoved(client, name)
        report(options, await vault.history({ signal }), (history) => describe(client, history))
      }),
    )
}
