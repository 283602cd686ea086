import { hashPassword, isPassword } from '../../../access/password-hashes.js'
import { PermissionsEdit } from '../../../access/permissions.js'
import type { User } from '../../../access/principals.js'
import type { Role } from '../../../access/role.js'
import { newToken } from '../../../access/secrets.js'
import type { TopicRules } from '../../../access/topic-rights.js'
import { ADMIN, NewUser, UserEdit } from '../../../access/users.js'
import { Refusal } from '../../../common/errors.js'
import { Closed } from '../../../common/shapes.js'
import { quote } from '../../../common/text.js'
import { Type } from '../../../common/typebox.js'
import { type Resource, unlessEmpty } from '../resource.js'

function written({ publish, subscribe, ...rest }: TopicRules): object {
  return {
    ...rest,
    publish: publish === true || unlessEmpty(publish),
    subscribe: subscribe === true || unlessEmpty(subscribe),
  }
}

const RoleEntry = Closed({ name: Type.String(), ...PermissionsEdit.properties })

export const roles: Resource<typeof RoleEntry, Role> = {
  section: 'roles',
  kind: 'role',
  key: 'name',
  schema: RoleEntry,
  isRemovedLast: true,
  open: ({ roles }) => ({
    load: () => roles.all(),
    isUnlisted: ({ isBuiltIn }) => isBuiltIn,
    entryOf: ({ name, permissions: { commands, mqtt, see } }) => ({
      ...{ name, see, commands: unlessEmpty(commands) },
      mqtt: unlessEmpty({ ...written(mqtt), fallback: mqtt.fallback && written(mqtt.fallback) }),
    }),
    draft: ({ name, ...permissions }) => roles.of(roles.draft(name, permissions)),
    stage: ({ name, permissions }, _old, { change }) => roles.stage(change, { name, ...permissions }),
    remove: ({ name }, { change }) => roles.stageRemoval(change, name),
    warningOf: (role) => roles.warningOf(role),
  }),
}

const UserEntry = Closed({ ...NewUser.properties, password: UserEdit.properties.password })

export const users: Resource<typeof UserEntry, User> = {
  section: 'users',
  kind: 'user',
  key: 'name',
  schema: UserEntry,
  open({ users, principals }) {
    /** Of the passwords that are not the stored ones. A new hash of the same one would end the user's logins. */
    const hashes = new Map<string, string | null>()
    return {
      load: () => users.all(),
      entryOf: ({ name, role, passwordHash, mqttOnly }) => ({
        ...{ name, role },
        password: passwordHash ?? undefined,
        mqttOnly: mqttOnly || undefined,
      }),
      async prepare({ name, password }, old) {
        if (password === null) hashes.set(name, null)
        else if (password && !(old?.passwordHash && (await isPassword(Buffer.from(password), old.passwordHash))))
          hashes.set(name, await hashPassword(password))
      },
      draft({ name, role, mqttOnly }, _old, { actor, reveal }) {
        const old = principals.user(name)
        const passwordHash = (hashes.has(name) ? hashes.get(name) : old?.passwordHash) ?? null
        if (!old) {
          const token = newToken()
          reveal({ token })
          return users.draft(name, { role, passwordHash, mqttOnly }, token)
        }
        const user = users.edited(old, { role, passwordHash, mqttOnly })
        if (name !== actor.name || user.role === ADMIN) return user
        const message = `${quote(name)} is applying this file, and so must stay an admin. Apply it as another admin`
        throw new Refusal('last_admin', message, { field: 'role' })
      },
      stage: (user, _old, { change }) => principals.stage(change, user.name, user),
      reasonToStay: ({ name }, { actor }) =>
        name === actor.name ? 'It is not deleted, since it is applying this file' : undefined,
      remove: ({ name }, { change }) => principals.stage(change, name, undefined),
    }
  },
}
