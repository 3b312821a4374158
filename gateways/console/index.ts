import type { IncomingMessage, ServerResponse } from 'node:http'
import * as z from 'zod'
import { kindOf, messageOf } from '../../crypto/errors.ts'
import { validate } from '../../crypto/record.ts'
import type { Client } from '../../owner-client/index.ts'
import { InvalidError, maxDateMs, maxFileBytes, NotFoundError, StrewError } from '../../owner-client/index.ts'
import { formatSize } from '../../platform/quantities.ts'
import type { Place } from '../place.ts'
import { cut, parseQuery } from '../s3/request.ts'
import { consolePrefix, type WebConsole } from '../s3/server.ts'
import { atPath, atVersion, callsOf } from './calls.ts'
import { checkHost, checkOrigin, checkSignIn, newSecret } from './gate.ts'
import {
  bodyOf,
  type Exchange,
  HttpError,
  pageHeaders,
  readJson,
  requireMethod,
  sendJson,
  sendText,
  sourceOf,
  statusOf,
} from './http.ts'
import { Links } from './links.ts'
import bundle from './page.generated.ts'
import { sendFile } from './send-file.ts'
import { linkPrefix, serveLink } from './serve-link.ts'
import { openVault } from './vaults.ts'

const apiPrefix = `${consolePrefix}api/`

const page = `<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width,initial-scale=1"><title>Strew</title>
<link rel="icon" href="${bundle.icon}"><style>${bundle.style}</style>
<body><noscript>The console needs JavaScript.</noscript><script type="module">${bundle.script}</script></body></html>`

const headersOfPage = pageHeaders(
  `script-src ${sourceOf(bundle.script)}`,
  `style-src ${sourceOf(bundle.style)}`,
  'font-src data:',
  'img-src data: blob:',
  "connect-src 'self'",
  "form-action 'none'",
  "require-trusted-types-for 'script'",
)

const uploadSchema = atPath.extend({ modifiedMs: z.coerce.number().min(-maxDateMs).max(maxDateMs).optional() })

function fieldsOf(query: string): Record<string, string> {
  try {
    return Object.fromEntries(parseQuery(query))
  } catch {
    throw new InvalidError('the query is not percent-encoded UTF-8')
  }
}

/** The web console of one gateway. Dispose of it after the gateway has stopped. */
export class ConsoleService implements Disposable {
  readonly #client: Client
  readonly #place: Place
  readonly #links: Links
  readonly #calls: ReturnType<typeof callsOf>
  readonly #signInSecret: string

  constructor(client: Client, place: Place) {
    this.#place = place
    this.#client = client
    this.#links = new Links(place)
    this.#calls = callsOf(client, place.clock, this.#links)
    this.#signInSecret = newSecret(place.random)
  }

  /** The sign-in secret is in the fragment, which a browser sends to no server, as a referrer or otherwise. */
  signInUrl(endpoint: string, domain?: string): string {
    const url = new URL(`${consolePrefix}#token=${this.#signInSecret}`, endpoint)
    url.hostname = domain ?? { '0.0.0.0': '127.0.0.1', '[::]': '[::1]' }[url.hostname] ?? url.hostname
    return url.href
  }

  /** The gateway's `console` option. */
  readonly attach = ({ domains }: { domains: readonly string[] }): WebConsole => ({
    handle: (request, response) => this.#handle(request, response, domains),
  })

  async #handle(request: IncomingMessage, response: ServerResponse, domains: readonly string[]): Promise<void> {
    const { clock, warn } = this.#place
    const closed = new AbortController()
    response.once('close', () => response.writableFinished || closed.abort(new InvalidError('the browser went away')))
    try {
      checkHost(request, domains)
      await this.#route({ request, response, clock, signal: closed.signal })
    } catch (error) {
      const isOurs = response.headersSent || !(error instanceof StrewError)
      if (isOurs && !closed.signal.aborted && !request.errored) {
        warn({ message: `a console request failed: ${messageOf(error)}` })
      }
      // Once a file's bytes have begun, only a broken connection says that they are not all there.
      if (response.headersSent) return void response.destroy()
      const headers = error instanceof HttpError ? error.headers : {}
      sendJson(response, statusOf(error), { kind: kindOf(error), message: messageOf(error) }, headers)
      // A browser reads no answer until it has sent all of its upload.
      request.resume()
    }
  }

  async #route(exchange: Exchange): Promise<void> {
    const { request, response } = exchange
    const [path, query] = cut(request.url ?? '', '?')
    if (path.startsWith(linkPrefix))
      return serveLink(
        exchange,
        { client: this.#client, links: this.#links, warn: this.#place.warn },
        path.slice(linkPrefix.length),
      )
    if (path.startsWith(apiPrefix)) {
      checkOrigin(request)
      checkSignIn(request, this.#signInSecret)
      return this.#answer(exchange, path.slice(apiPrefix.length), query)
    }
    if (path !== '/' && path !== consolePrefix) throw new NotFoundError('the console has no such page')
    requireMethod(request, 'GET', 'HEAD')
    if (path === '/') sendText(response, 302, `The console is at ${consolePrefix}\n`, { location: consolePrefix })
    else sendText(response, 200, page, headersOfPage)
  }

  async #answer(exchange: Exchange, name: string, query: string): Promise<void> {
    if (name === 'upload') return this.#upload(exchange, query)
    requireMethod(exchange.request, 'POST')
    if (name === 'content') return this.#content(exchange)
    const call = this.#calls.get(name)
    if (!call) throw new NotFoundError('the console has no such call. Load the page again.')
    sendJson(exchange.response, 200, await call(await readJson(exchange)))
  }

  async #upload(exchange: Exchange, query: string): Promise<void> {
    const { request, response, signal } = exchange
    requireMethod(request, 'PUT')
    const { vault, path, modifiedMs } = validate(uploadSchema, fieldsOf(query), 'the upload')
    if (Number(request.headers['content-length']) > maxFileBytes) {
      throw new HttpError(413, `a file has at most ${formatSize(maxFileBytes)}`)
    }
    const options = { signal, attributes: { modifiedMs } }
    const { version } = await openVault(this.#client, vault).put(path, bodyOf(exchange), options)
    sendJson(response, 200, { version })
  }

  async #content(exchange: Exchange): Promise<void> {
    const { vault: id, path, version } = validate(atVersion, await readJson(exchange), 'the request')
    const vault = openVault(this.#client, id)
    await sendFile(exchange, vault, await vault.stat(path, { version }), { ranges: true })
  }

  [Symbol.dispose](): void {
    this.#links[Symbol.dispose]()
  }
}
