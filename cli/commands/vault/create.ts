import { type Command, Option } from 'commander'
import { UnavailableError } from '../../../crypto/errors.ts'
import { formatDuration, parseDuration } from '../../../platform/quantities.ts'
import { parseFraction, parseThreshold, parseWholeNumber, type Threshold } from '../../arguments.ts'
import { type HealFlags, withHealFlags } from '../../healing.ts'
import { report } from '../../output.ts'
import { withClient } from '../../with-client.ts'

interface Options extends HealFlags {
  format?: number
  code?: [number, number]
  threshold?: Threshold
  coding?: 'independent' | 'relayed'
  publicAudit?: boolean
  keep?: number
  fanout?: number
  ask?: number
  json?: boolean
}

function adviseSmaller(error: unknown): never {
  if (!(error instanceof UnavailableError)) throw error
  throw new UnavailableError(
    `${error.message}\nIf the network has no more peers, choose a smaller --code or --threshold.`,
  )
}

export function registerCreate(vault: Command): void {
  const command = vault
    .command('create')
    .description('create a vault that you own')
    .argument('<name>')
    .option('--code <k/n>', 'any k of n pieces give the data back (default: 4/8)', parseFraction)
    .option('--threshold <t/m>', 'any t of m key servers open the vault (default: 3/5)', parseThreshold)
    .addOption(
      new Option('--coding <coding>', 'how peers get their pieces (default: relayed)').choices([
        'independent',
        'relayed',
      ]),
    )
    .option('--public-audit', 'tag pieces so that anyone with a ticket can audit them')
    .option('--keep <duration>', 'how long old versions stay (default: 30d)', parseDuration)
    .option('--fanout <v>', "storage peers that get each of a capsule's ciphertexts (default: n)", parseWholeNumber)
    .option('--ask <u>', 'storage peers that each key server asks for a codeword (default: t)', parseWholeNumber)
  withHealFlags(command)
    .option(
      '--format <number>',
      '1 for members on an older release (default: the newest that the peers speak)',
      parseWholeNumber,
    )
    .option('--json', 'print JSON')
    .action((name: string, { code, keep, json, successor, ...rest }: Options) =>
      withClient(async (client) => {
        const { info } = await client
          .createVault(name, {
            ...rest,
            code: code && { k: code[0], n: code[1] },
            keepMs: keep,
            successors: successor,
          })
          .catch(adviseSmaller)
        report({ json }, info, ({ k, n, threshold: t, keyServers, keepMs }) => [
          `Created "${name}": any ${k} of ${n} pieces, ${t} of ${keyServers.length} key servers, old versions kept for ${formatDuration(keepMs)}.`,
        ])
      }),
    )
}
