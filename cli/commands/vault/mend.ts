import type { Command } from 'commander'
import { DamagedError } from '../../../crypto/errors.ts'
import type { Client, MendReport } from '../../../owner-client/index.ts'
import { parseVault } from '../../arguments.ts'
import { listed } from '../../damage.ts'
import { counted } from '../../files.ts'
import { report } from '../../output.ts'
import { readSecret, recoveryCodeSource } from '../../secret.ts'
import { withClient } from '../../with-client.ts'

function describe(client: Client, { name, entry, kept, deleted, lost, members, absent }: MendReport): string[] {
  const section = (heading: string, rows: string[][]) => (rows.length > 0 ? [heading, ...listed(rows)] : [])
  const isQuiet = kept.length + deleted.length + lost.length + members.length === 0
  const unchanged = isQuiet ? `"${name}" needs no mending.` : `"${name}" has one history.`
  return [
    entry === null ? unchanged : `"${name}" is mended, and has one history again from entry ${entry}.`,
    ...section(
      `Kept ${counted(kept.length, 'write')} from another branch:`,
      kept.map(({ path, version, current }) => [
        path,
        `version ${version}`,
        current ? 'current' : 'an earlier version',
      ]),
    ),
    ...section(
      'Deleted, as on that branch. Their versions stay:',
      deleted.map((path) => [path]),
    ),
    ...section(
      'Changed members, as on that branch:',
      members.map(({ user, role }) => [user, role === 'none' ? 'removed' : role]),
    ),
    ...section(
      'Could not keep:',
      lost.map(({ path, reason }) => [path ?? '(unknown)', reason]),
    ),
    ...(absent.length > 0
      ? [
          `No answer from ${absent
            .map((peer) => client.nameOf(peer))
            .sort()
            .join(', ')}. If they are back within 7 days, run this again.`,
        ]
      : []),
  ]
}

export function registerMend(vault: Command): void {
  vault
    .command('mend')
    .description(
      "end a fork or a rollback of a vault's log, as after key servers were restored; needs the recovery code",
    )
    .argument('<vault>', "the vault's name or ID", parseVault)
    .option('--json', 'print JSON')
    .action((name: string, options: { json?: boolean }) =>
      withClient(async (client, signal) => {
        const found = await client.vault(name, { removed: true })
        const recoveryCode = found.info.owner === client.user ? await readSecret(recoveryCodeSource) : undefined
        const mended = await found.mend({ recoveryCode, signal })
        report(options, mended, () => describe(client, mended))
        if (mended.lost.length === 0) return
        throw new DamagedError(
          'the vault works again, but not every write was kept. A device that made or read one stores it again by itself, if it is used within 7 days.',
        )
      }),
    )
}
