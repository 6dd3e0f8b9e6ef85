DO $$
BEGIN
    RAISE feature_not_supported USING
        MESSAGE = 'the operator tokens name who acted in the audit trail, so they cannot be dropped',
        HINT = 'To start again, drop the database.';
END
$$;
