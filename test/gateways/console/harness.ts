import assert from 'node:assert/strict'
import { once } from 'node:events'
import { request as httpRequest } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { ConsoleService } from '../../../gateways/console/index.ts'
import { startGateway } from '../../../gateways/s3/server.ts'
import { LocalNetwork } from '../../support/local-network.ts'

export const smallVault = { code: { k: 2, n: 4 }, threshold: { t: 1, m: 1 } }

/** A real gateway with its console, on a free port of loopback. */
export async function serve(client, options = {}) {
  const service = new ConsoleService(client, client.session)
  const listen = { host: '127.0.0.1', port: 0 }
  const gateway = await startGateway({ client, place: client.session, listen, console: service.attach, ...options })
  const signInUrl = new URL(service.signInUrl(gateway.url))
  const authorization = `Bearer ${signInUrl.hash.replace('#token=', '')}`

  /** Unlike `fetch`, it sends any header as given, Host too, and each request has a connection of its own. */
  const begin = (path, { method = 'GET', headers = {} } = {}) =>
    httpRequest({ host: listen.host, port: signInUrl.port, path, method, headers, agent: false })
  const send = async (path, { body = undefined, ...rest } = {}) => {
    const [response] = await once(begin(path, rest).end(body), 'response')
    const bytes = await buffer(response)
    return { status: response.statusCode, headers: response.headers, bytes, text: bytes.toString() }
  }
  const post = (name, request = {}, headers = {}) =>
    send(`/-/api/${name}`, { method: 'POST', headers: { authorization, ...headers }, body: JSON.stringify(request) })
  const call = async (name, request = {}) => {
    const { status, text } = await post(name, request)
    assert.equal(status, 200, text)
    return JSON.parse(text)
  }
  const stop = async () => {
    await gateway.stop()
    service[Symbol.dispose]()
  }
  return { url: gateway.url, service, signInUrl, authorization, begin, send, post, call, [Symbol.asyncDispose]: stop }
}

/** A network, a user with one vault, and that user's console. */
export async function startSite(shape = {}, options = {}) {
  const network = await LocalNetwork.start({ storage: 4, keyservers: 1, ...shape })
  const client = network.client()
  const vault = await client.createVault('papers', smallVault)
  const site = await serve(client, options)
  const store = async (path, data, into = vault) => {
    return { vault: into.info.id, path, version: (await into.put(path, data)).version }
  }
  const stop = async () => {
    await site[Symbol.asyncDispose]()
    await network[Symbol.asyncDispose]()
  }
  return { network, client, vault, id: vault.info.id, site, store, stop }
}
