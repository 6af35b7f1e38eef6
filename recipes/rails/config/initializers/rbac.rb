# frozen_string_literal: true

require Rails.root.join('lib/rbac')

# db/schema.rb holds no policy, trigger or grant. Every task that builds or migrates a database calls these.
ActiveSupport.on_load(:active_record) do
  ActiveRecord::Tasks::DatabaseTasks.singleton_class.prepend(Rbac.after(:load_schema, :apply))
  ActiveRecord::Migrator.prepend(Rbac.after(:migrate, :apply_if_migrated), Rbac.after(:run, :apply_if_migrated))
  # A test database is kept while its schema is up to date, though the roles may have changed.
  ActiveRecord::Migration.singleton_class.prepend(Rbac.after(:maintain_test_schema!, :apply))
  ActiveRecord::Tasks::DatabaseTasks.singleton_class.prepend(Rbac.after(:reconstruct_from_schema, :apply))
end
