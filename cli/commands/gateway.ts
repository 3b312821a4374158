import { hostname } from 'node:os'
import { join } from 'node:path'
import type { Command } from 'commander'
import { InvalidError } from '../../crypto/errors.ts'
import { type HookSettings, hooksOf, parseWebhook } from '../../daemon/hooks.ts'
import { aborted, runUntilSignalled } from '../../daemon/lifetime.ts'
import { readTextFile } from '../../platform/text-file.ts'
import { report, tell, warn } from '../output.ts'
import { readSecret } from '../secret.ts'
import { registerKey } from './gateway/key.ts'

const defaultListen = '127.0.0.1:7333'

interface Options {
  listen: string
  tlsCert?: string
  tlsKey?: string
  domain?: string[]
  alertCommand?: string
  alertWebhookFile?: string
  testAlert?: boolean
  prune: boolean
  json?: boolean
}

/** `HOST:PORT`, `[IPV6]:PORT`, or a port alone, which is on loopback. */
function parseListen(text: string): { host: string; port: number } {
  const [, bracketed, name, port] = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]+))?:)?(\d{1,5})$/i.exec(text.trim()) ?? []
  if (!port || Number(port) > 65_535) {
    throw new InvalidError(`"${text}" is not an address to listen on. Write it as HOST:PORT, like ${defaultListen}.`)
  }
  return { host: bracketed ?? name ?? '127.0.0.1', port: Number(port) }
}

function addDomain(text: string, earlier: string[] = []): string[] {
  if (!/^[a-z\d-]+(\.[a-z\d-]+)*$/i.test(text)) throw new InvalidError(`"${text}" is not a name like s3.example.org`)
  return [...earlier, text]
}

async function readTls({ tlsCert, tlsKey }: Options) {
  if (tlsCert === undefined && tlsKey === undefined) return undefined
  if (!tlsCert || !tlsKey) throw new InvalidError('TLS needs both --tls-cert and --tls-key')
  const [cert, key] = [await readTextFile(tlsCert, 'the certificate'), await readTextFile(tlsKey, 'the TLS key')]
  // Node takes an empty one for none, and would then fail every handshake.
  if (!cert.trim() || !key.trim()) throw new InvalidError(`${cert.trim() ? tlsKey : tlsCert} is empty`)
  return { cert, key }
}

async function readHooks({ alertCommand, alertWebhookFile: file }: Options): Promise<HookSettings> {
  if (alertCommand === '' || file === '')
    throw new InvalidError(`--alert-${file === '' ? 'webhook-file' : 'command'} is empty`)
  const variable = 'STREW_ALERT_WEBHOOK'
  const hasWebhook = file || process.env[variable] || process.env[`${variable}_FILE`]
  return {
    command: alertCommand ? [alertCommand] : undefined,
    webhook: hasWebhook ? parseWebhook(await readSecret({ what: 'the webhook', variable, file })) : undefined,
  }
}

async function serve(options: Options): Promise<void> {
  const [hookSettings, source] = [await readHooks(options), `${hostname()} (gateway)`]
  if (options.testAlert) {
    const { sendTestAlert } = await import('../test-alert.ts')
    return sendTestAlert(options, hookSettings, source, 'Add --alert-command or --alert-webhook-file.')
  }
  const [listen, tls] = [parseListen(options.listen), await readTls(options)]
  const { defaultHome, keepPruned, openClient } = await import('../../owner-client/index.ts')
  const { placeAt } = await import('../../gateways/place.ts')
  const { AccessKeys } = await import('../../gateways/s3/access-keys.ts')
  const { startGateway } = await import('../../gateways/s3/server.ts')
  const { ConsoleService } = await import('../../gateways/console/index.ts')
  const { VaultWatch } = await import('../../gateways/vault-watch.ts')
  const { Alerts } = await import('../../daemon/alerts.ts')
  await runUntilSignalled(async (journal, signal) => {
    const place = placeAt(defaultHome(), ({ message }) => journal.warn(message))
    await using client = await openClient({ onWarning: place.warn })
    using webConsole = new ConsoleService(client, place)
    await using gateway = await startGateway({
      client,
      place,
      listen,
      tls,
      domains: options.domain,
      console: webConsole.attach,
    })
    if (gateway.exposed && !tls) {
      warn(
        `other machines can reach ${gateway.url}, and without TLS your files cross the network unencrypted.\n` +
          'Add --tls-cert and --tls-key, or listen on 127.0.0.1.',
      )
    }
    // A certificate is for a name, and not for the address.
    const urls = { endpoint: gateway.url, console: webConsole.signInUrl(gateway.url, tls && options.domain?.[0]) }
    report(options, urls, () => [`S3 endpoint: ${urls.endpoint}`, `Web console: ${urls.console}`])
    if ((await new AccessKeys(place).list()).length === 0) {
      tell('S3 clients need an access key. Make one with: strew gateway key create')
    }
    await using _pruning = options.prune
      ? keepPruned(client, { onPruned: ({ id }, report) => journal.info('pruned', { vault: id, ...report }) })
      : undefined
    const hooks = hooksOf(hookSettings)
    if (hooks.length > 0) {
      const [{ clock }, folder] = [place, join(defaultHome(), 'gateway')]
      await using _alerts = await Alerts.start({ journal, clock, folder, source, hooks, stopped: signal })
      await new VaultWatch(client, clock, (...problem) => journal.problem(...problem)).run(signal)
    }
    await aborted(signal)
  })
}

export function register(program: Command): void {
  const gateway = program
    .command('gateway')
    .description('serve your vaults as S3 buckets and in a web console, until stopped')
    .option('--listen <host:port>', 'where to listen; port 0 takes a free one', defaultListen)
    .option('--tls-cert <file>', 'serve HTTPS with this certificate chain, in PEM')
    .option('--tls-key <file>', "the certificate's private key, in PEM")
    .option('--domain <name>', 'take BUCKET.NAME for a bucket, as BUCKET.localhost is (may be repeated)', addDomain)
    .option('--alert-command <program>', 'run this when a vault needs a human, with the text on standard input')
    .option('--alert-webhook-file <file>', 'post alerts to the URL in this file (or set STREW_ALERT_WEBHOOK)')
    .option('--test-alert', 'only send a test alert')
    .option('--no-prune', 'leave pruning to `strew prune`')
    .option('--json', 'print JSON')
    .action(serve)
  registerKey(gateway)
}
