import type { IncomingMessage, ServerResponse } from 'node:http'
import { kindOf, messageOf } from '../../crypto/errors.ts'
import type { Client } from '../../owner-client/index.ts'
import { baseName } from '../../owner-client/index.ts'
import { formatSize } from '../../platform/quantities.ts'
import type { Place } from '../place.ts'
import { type Exchange, HttpError, pageHeaders, requireMethod, sendText, sourceOf } from './http.ts'
import type { Links } from './links.ts'
import bundle from './page.generated.ts'
import { sendFile } from './send-file.ts'
import { openVault } from './vaults.ts'

export const linkPrefix = '/-/get/'

/** Chat programs fetch a pasted link to draw its preview, and some of them ask for any type, as curl does. */
const previewers = /bot\b|preview|crawler|spider|facebookexternalhit|whatsapp|mattermost|synapse|mastodon/i

const gone = () => new HttpError(404, 'It has expired, was used or was withdrawn. Ask its sender for another.')
const asText = (text: string) =>
  text.replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`).replace(/\p{Bidi_Control}/gu, '\ufffd')

const takesPages = ({ headers }: IncomingMessage) =>
  /text\/html/i.test(headers.accept ?? '') || previewers.test(headers['user-agent'] ?? '')

/** A second click would cancel the first one's download, and find the link spent. */
const clickOnce =
  "onsubmit = ({ submitter }) => Object.assign(submitter, { disabled: true, textContent: 'Download started' })"

function sendNotice(response: ServerResponse, status: number, heading: string, html: string): void {
  const page = `<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width,initial-scale=1"><meta name="robots" content="noindex">
<title>A file from Strew</title><link rel="icon" href="${bundle.icon}"><style>${bundle.style}</style>
<main class="doorway"><div class="card"><img src="${bundle.icon}" width="40" height="40" alt="Strew">
<h1><bdi>${asText(heading)}</bdi></h1>${html}</div></main></html>`
  const allowed = [`style-src ${sourceOf(bundle.style)}`, 'font-src data:', 'img-src data:', "form-action 'self'"]
  sendText(response, status, page, pageHeaders(...allowed, `script-src ${sourceOf(clickOnce)}`))
}

async function follow(exchange: Exchange, client: Client, links: Links, secret: string): Promise<void> {
  const { request, response } = exchange
  const link = links.find(secret)
  if (!link) throw gone()
  const vault = openVault(client, link.vault)
  const file = await vault.stat(link.path, { version: link.version })
  // Whoever deletes a file expects its links to stop, although its old versions stay.
  if (vault.info.purgeAtMs !== undefined || !(link.isTicket || vault.files.current(link.path))) throw gone()
  if (request.method !== 'POST' && !link.isTicket && takesPages(request)) {
    const until = `${new Date(link.expiresMs).toUTCString().slice(5, -7)} UTC`
    const terms = link.once ? `This link works once, until ${until}.` : `This link works until ${until}.`
    const button = '<form method="post"><button class="button primary" autofocus>Download</button></form>'
    const html = `<p>${formatSize(file.size)}</p>${button}<p>${terms}</p>`
    return sendNotice(response, 200, baseName(file.path), link.once ? `${html}<script>${clickOnce}</script>` : html)
  }
  await sendFile(exchange, vault, file, {
    ranges: !link.once,
    beforeSending() {
      if (!links.find(secret) || (link.once && !links.spend(link))) throw gone()
    },
  })
}

/** Answers a link's bearer, who is told nothing of the vault, its folders or its peers. */
export async function serveLink(
  exchange: Exchange,
  { client, links, warn }: { client: Client; links: Links; warn: Place['warn'] },
  secret: string,
): Promise<void> {
  const { request, response, signal } = exchange
  requireMethod(request, 'GET', 'HEAD', 'POST')
  const refusalFor = (error: unknown) => {
    if (error instanceof HttpError) return error
    if (['not-found', 'denied'].includes(kindOf(error))) return gone()
    warn({ message: `cannot serve a download link: ${messageOf(error)}` })
    return new HttpError(503, 'The file cannot be read just now. The link has not been used up, so try again later.')
  }
  await follow(exchange, client, links, secret).catch((error: unknown) => {
    if (response.headersSent || signal.aborted) throw error
    const { status, message, headers } = refusalFor(error)
    const heading = status === 404 ? 'This link no longer works' : 'No download just now'
    if (status !== 416 && takesPages(request)) sendNotice(response, status, heading, `<p>${message}</p>`)
    else sendText(response, status, `${heading}. ${message}\n`, headers)
  })
}
