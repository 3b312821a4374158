import * as z from 'zod'
import { vaultIdSchema } from '../../crypto/ids.ts'
import { count, validate } from '../../crypto/record.ts'
import type { Client } from '../../owner-client/index.ts'
import { flawInPath, folderPrefix, maxPathBytes } from '../../owner-client/index.ts'
import type { Clock } from '../../platform/clock.ts'
import type { Calls, ReplyOf, RequestOf } from './api.ts'
import { listFolder, recentVersions, search } from './files.ts'
import { type Links, maxLinkLifetimeMs } from './links.ts'
import { NetworkWatch } from './network.ts'
import { linkPrefix } from './serve-link.ts'
import { listVaults, openVault } from './vaults.ts'

const text = z.string().max(maxPathBytes)
const path = z.string().superRefine((given, context) => {
  const flaw = flawInPath(given)
  if (flaw) context.addIssue(flaw)
})
const nothing = z.object({})
const inVault = z.object({ vault: vaultIdSchema })
export const atPath = inVault.extend({ path })
export const atVersion = atPath.extend({ version: count })

type Handlers = { [Name in keyof Calls]: (request: unknown) => Promise<ReplyOf<Name>> }

/** Ties a call's schema and its handler to the types that the page is compiled against. */
function call<Name extends keyof Calls, Request extends RequestOf<Name>>(
  name: Name,
  schema: z.ZodType<Request>,
  handle: (request: Request) => ReplyOf<Name> | Promise<ReplyOf<Name>>,
) {
  const handler = async (request: unknown) => handle(validate(schema, request, 'the request'))
  return { [name]: handler } as unknown as Pick<Handlers, Name>
}

const done = () => ({})

/** All that the signed-in page can ask for, apart from a file's bytes. */
export function callsOf(
  client: Client,
  clock: Clock,
  links: Links,
): Map<string, (request: unknown) => Promise<unknown>> {
  const open = ({ vault }: z.infer<typeof inVault>) => openVault(client, vault)
  const stat = (request: z.infer<typeof atVersion>) => open(request).stat(request.path, request)
  const watch = new NetworkWatch(client, clock)
  const handlers: Handlers = {
    ...call('overview', nothing, () => ({ user: client.user, softwareTpms: client.allowsSoftwareTpms })),
    ...call('vaults', nothing, () => listVaults(client)),
    ...call('createVault', z.object({ name: text, k: count, n: count, t: count, m: count }), async (request) => {
      const { name, k, n, t, m } = request
      return { id: (await client.createVault(name, { code: { k, n }, threshold: { t, m } })).info.id }
    }),
    ...call('list', inVault.extend({ folder: text, deleted: z.boolean(), after: path.optional() }), (request) =>
      listFolder(open(request), request.folder, request.deleted, request.after),
    ),
    ...call('search', inVault.extend({ text, after: path.optional() }), (request) =>
      search(open(request), clock, request.text, request.after),
    ),
    ...call('versions', atPath, (request) => recentVersions(open(request), request.path)),
    ...call('restore', atVersion, (request) => open(request).restore(request.path, request.version).then(done)),
    ...call('makeFolder', atPath, (request) => open(request).makeFolder(request.path).then(done)),
    ...call('remove', atPath.extend({ folder: z.boolean() }), async (request) => {
      if (request.folder) return { files: await open(request).remove(folderPrefix(request.path), { recursive: true }) }
      return { files: (await open(request).delete(request.path)) === undefined ? 0 : 1 }
    }),
    ...call('download', atVersion, async (request) => {
      await stat(request)
      return { path: linkPrefix + links.ticket(request) }
    }),
    ...call('members', inVault, (request) => open(request).members()),
    ...call('share', inVault.extend({ user: text, role: z.enum(['reader', 'writer']) }), (request) =>
      open(request).share(request.user, request.role).then(done),
    ),
    ...call('unshare', inVault.extend({ user: text }), (request) => open(request).unshare(request.user).then(done)),
    ...call('links', inVault, ({ vault }) => links.list(vault)),
    ...call(
      'createLink',
      atVersion.extend({ lifetimeMs: count.min(1).max(maxLinkLifetimeMs), once: z.boolean() }),
      async (request) => {
        await stat(request)
        const { secret, expiresMs } = links.create(request, request.lifetimeMs, request.once)
        return { path: linkPrefix + secret, expiresMs }
      },
    ),
    ...call('withdrawLink', z.object({ id: text }), ({ id }) => {
      links.withdraw(id)
      return done()
    }),
    ...call('peers', nothing, () => watch.peers()),
    ...call('health', inVault, (request) => watch.health(open(request))),
    ...call('locate', atVersion, async (request) => watch.locate(open(request), await stat(request))),
  }
  return new Map<string, (request: unknown) => Promise<unknown>>(Object.entries(handlers))
}
