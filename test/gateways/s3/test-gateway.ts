import assert from 'node:assert/strict'
import { hash } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { connect } from 'node:net'
import { join } from 'node:path'
import { S3 } from '@aws-sdk/client-s3'
import { AccessKeys } from '../../../gateways/s3/access-keys.ts'
import { startGateway } from '../../../gateways/s3/server.ts'
import { signRequest } from '../../../gateways/s3/sigv4.ts'
import { LocalNetwork } from '../../support/local-network.ts'

export const md5 = (data, encoding = 'hex') => hash('md5', data, encoding)

/** Settings under which an S3 client reads nothing of its user's and asks no metadata service. */
export function isolatedAwsSettings(folder) {
  const [config, credentials] = ['aws-config', 'aws-credentials'].map((name) => join(folder, name))
  for (const file of [config, credentials]) writeFileSync(file, '')
  return { AWS_CONFIG_FILE: config, AWS_SHARED_CREDENTIALS_FILE: credentials, AWS_EC2_METADATA_DISABLED: 'true' }
}

/** Amazon's SDK with its default settings, aimed at one loopback endpoint. */
export function sdkFor(folder, endpoint, { accessKeyId, secretAccessKey }, options = {}) {
  assert.match(endpoint, /^https?:\/\/(127\.0\.0\.1|localhost):\d+$/)
  for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) delete process.env[name]
  Object.assign(process.env, isolatedAwsSettings(folder))
  return new S3({ endpoint, region: 'us-east-1', credentials: { accessKeyId, secretAccessKey }, ...options })
}

/** Fails unless the SDK's call is refused with this code and status. */
export async function refused(call, name, status) {
  const error = await call.then(
    () => assert.fail(`expected ${name}`),
    (failure) => failure,
  )
  assert.deepEqual([error.name, error.$metadata?.httpStatusCode], [name, status], `${error.name}: ${error.message}`)
}

/** A network that is just large enough for a vault with this shape, which is quick to make. */
export const smallVault = { code: { k: 2, n: 3 }, threshold: { t: 1, m: 1 } }
export const smallNetwork = () => LocalNetwork.start({ storage: 3, keyservers: 1 })

/** A gateway on a free loopback port, with an access key and clients for it. */
export class TestGateway {
  #sdks = []

  static async start(client, options = {}) {
    const gateway = Object.assign(new TestGateway(), { client, keys: new AccessKeys(client.session) })
    gateway.key = await gateway.keys.create()
    gateway.server = await startGateway({
      client,
      place: client.session,
      listen: { host: '127.0.0.1', port: 0 },
      ...options,
    })
    gateway.url = gateway.server.url
    gateway.port = Number(new URL(gateway.url).port)
    gateway.s3 = gateway.sdk()
    return gateway
  }

  sdk(key = this.key, { endpoint = this.url, ...options } = {}) {
    this.#sdks.push(sdkFor(this.client.home, endpoint, key, { maxAttempts: 1, ...options }))
    return this.#sdks.at(-1)
  }

  async bytes(Bucket, Key, more = {}) {
    const { Body } = await this.s3.getObject({ Bucket, Key, ...more })
    return Buffer.from(await Body.transformToByteArray())
  }

  async text(Bucket, Key, more = {}) {
    return (await this.bytes(Bucket, Key, more)).toString()
  }

  sign(method, path, headers = {}, nowMs = this.client.session.clock.now()) {
    return signRequest({ method, url: this.url + path, headers }, this.key, nowMs)
  }

  /** One request with exactly this path and these headers. `code` is that of an error's XML. */
  async plain(method, path, { headers = {}, body = undefined } = {}) {
    const outgoing = request({ host: '127.0.0.1', port: this.port, method, path, headers, agent: false })
    const [response] = await once(outgoing.end(body && Buffer.from(body)), 'response')
    const text = Buffer.concat(await Array.fromAsync(response)).toString()
    return { status: response.statusCode, headers: response.headers, text, code: /<Code>(\w+)/.exec(text)?.[1] }
  }

  signed(method, path, { headers = {}, body = undefined, nowMs = undefined } = {}) {
    return this.plain(method, path, { headers: this.sign(method, path, headers, nowMs), body })
  }

  /** The text of a signed request's head, for a test that writes to a socket itself. */
  head(method, path, headers = {}) {
    const lines = Object.entries(this.sign(method, path, headers)).map(([name, value]) => `${name}: ${value}\r\n`)
    return `${method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n`
  }

  /** A connection, and `until(pattern)`, which gives all that has come once that matches or the connection closes. */
  connect() {
    const socket = connect(this.port, '127.0.0.1').setEncoding('latin1')
    let [received, change] = ['', Promise.withResolvers()]
    socket.on('data', (text) => {
      received += text
    })
    for (const event of ['data', 'error', 'close']) socket.on(event, () => change.resolve())
    const until = async (pattern) => {
      for (; !pattern.test(received) && !socket.destroyed; change = Promise.withResolvers()) await change.promise
      return received
    }
    return { socket, until, [Symbol.dispose]: () => socket.destroy() }
  }

  async [Symbol.asyncDispose]() {
    for (const sdk of this.#sdks) sdk.destroy()
    await this.server.stop()
  }
}
