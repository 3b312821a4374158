import type { Command } from 'commander'
import { softwareTpmNotice } from '../../network/membership/software-tpms.ts'
import { formatSize } from '../../platform/quantities.ts'
import { report, table } from '../output.ts'
import { withClient } from '../with-client.ts'

export function register(program: Command): void {
  program
    .command('peers')
    .description("check each peer's quote, and show the result")
    .option('--json', 'print JSON')
    .action((options: { json?: boolean }) =>
      withClient(async (client, signal) => {
        const peers = (await client.peers(signal)).map(
          ({ id, name, roles, zone, state, reason, freeBytes, format, release }) => ({
            peerId: id,
            name,
            roles,
            zone,
            state,
            reason,
            freeBytes: roles.includes('storage') ? freeBytes : null,
            format,
            release: release ?? null,
          }),
        )
        report(options, peers, () => [
          ...table([
            ['NAME', 'ROLES', 'PEER', 'FREE', 'STATE'],
            ...peers.map(({ name, roles, peerId, freeBytes, state, reason }) => [
              name,
              roles.join(),
              peerId,
              freeBytes === null ? '' : formatSize(freeBytes),
              reason ? `${state}: ${reason}` : state,
            ]),
          ]),
          ...(client.allowsSoftwareTpms ? [softwareTpmNotice] : []),
        ])
      }),
    )
}
