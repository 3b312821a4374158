import type { Command } from 'commander'
import { InvalidError } from '../../../crypto/errors.ts'
import type { Approval, Client, Vault } from '../../../owner-client/index.ts'
import { formatDuration, formatSize, parseDuration } from '../../../platform/quantities.ts'
import { approval, describeWaiting, nowHelp } from '../../approval.ts'
import { parseFraction, parseThreshold, parseVault, type Threshold } from '../../arguments.ts'
import { formatTime } from '../../files.ts'
import { describeOrder, type HealFlags, healOptionsOf, withHealFlags } from '../../healing.ts'
import { report } from '../../output.ts'
import { progressBar } from '../../progress.ts'
import { withVault } from '../../with-client.ts'

interface Options extends HealFlags {
  keep?: number
  code?: [number, number]
  threshold?: Threshold
  now?: boolean
  json?: boolean
}

async function change(name: string, vault: Vault, client: Client, options: Options & Approval, signal: AbortSignal) {
  const { keep, code, threshold, heal, successor, recoveryCode } = options
  const lines: string[] = []
  const fromMs = keep === undefined ? undefined : await vault.setKeep(keep, { recoveryCode })
  if (keep !== undefined) {
    const from = fromMs === undefined ? '' : `, from ${formatTime(fromMs)} on`
    lines.push(`"${name}" keeps old versions for ${formatDuration(keep)}${from}.`)
  }
  if (heal || successor) {
    await vault.setHealing(healOptionsOf(options))
    lines.push(describeOrder(client, vault.info))
  }
  const setCode = async () => {
    if (!code) return
    const [k, n] = code
    const result = await vault.setCode({ k, n }, { recoveryCode, ...progressBar('coding'), signal })
    lines.push(
      `"${name}" is coded ${k} of ${n}. Stored ${formatSize(result.bytes)} again.`,
      ...describeWaiting(name, result),
    )
  }
  const setThreshold = async () => {
    if (!threshold) return
    const { threshold: t, keyServers } = vault.info
    if (t !== threshold.t || keyServers.length !== threshold.m) await vault.reshare({ recoveryCode, threshold })
    lines.push(
      `"${name}" opens with any ${threshold.t} of ${vault.info.keyServers.map((id) => client.nameOf(id)).join(', ')}.`,
    )
  }
  // A threshold is at most the code's n at every moment.
  for (const step of (threshold?.t ?? 0) > vault.info.n ? [setCode, setThreshold] : [setThreshold, setCode])
    await step()
  const { info } = vault
  report(options, { ...info, keepMs: keep ?? info.keepMs, fromMs: fromMs ?? null }, () => lines)
}

export function registerSet(vault: Command): void {
  const command = vault
    .command('set')
    .description("change a vault's code, threshold or healing, or how long old versions stay")
    .argument('<vault>', '', parseVault)
    .option('--keep <duration>', 'how long old versions stay; a shorter time takes effect after 7 days', parseDuration)
    .option('--code <k/n>', 'bring all data to this code; run it again if it is interrupted', parseFraction)
    .option('--threshold <t/m>', 'any t of m key servers open the vault', parseThreshold)
  withHealFlags(command, '')
    .option('--now', nowHelp)
    .option('--json', 'print JSON')
    .action(async (name: string, options: Options) => {
      const { keep, code, threshold, heal, successor } = options
      if ([keep, code, threshold, heal, successor].every((given) => given === undefined))
        throw new InvalidError('say what to change: --keep, --code, --threshold or --heal')
      const approved = await approval(options)
      await withVault(name, (found, signal, client) => change(name, found, client, { ...options, ...approved }, signal))
    })
}
