import * as TypeBox from 'typebox'

/*
 * The builders of schemas that Signalbox uses. The build bundles them into this file, since loading all of TypeBox's
 * several hundred modules would cost each start a sixth of a second and several megabytes.
 */

export type { Static, TObject, TProperties, TUnsafe } from 'typebox'

export const Type = {
  Array: TypeBox.Array,
  Boolean: TypeBox.Boolean,
  Integer: TypeBox.Integer,
  Number: TypeBox.Number,
  Object: TypeBox.Object,
  Optional: TypeBox.Optional,
  String: TypeBox.String,
  Unsafe: TypeBox.Unsafe,
}
